"""Other detectors, each installed into an environment of its own, and gstream's rate beside theirs."""

import json
import os
import subprocess
import venv
from collections.abc import Iterator
from pathlib import Path

from benchmarks.speed.results import Result, figure

REQUIREMENTS = {
    "alibi-detect": ["alibi-detect==0.13.*", "numpy<2", "torch==2.13.0"],
    "river": ["river"],
    "changepoint-online": ["changepoint-online"],
}
NAMES = {
    "alibi-detect": "alibi-detect, online MMD",
    "river": "river, ADWIN for each feature",
    "changepoint-online": "changepoint-online, MDFocus",
    "paper": "gstream, paper's rule, in batches",
    "default": "gstream, default, in batches",
    "paper_singly": "gstream, paper's rule, one `update` at a time",
    "default_singly": "gstream, default, one `update` at a time",
    "floor": "A plain loop for one row's distances",
}
TIMES_ALIBI_DETECT = {"paper": 150, "default": 30, "paper_singly": 15, "default_singly": 8}


def measure(peer: str, folder: Path) -> dict[str, float]:
    home = folder / peer
    python = home / "bin" / "python"
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    if not (home / "ready").exists():
        venv.create(home, with_pip=True)
        subprocess.run(
            [python, "-m", "pip", "install", "--quiet", *REQUIREMENTS[peer]], check=True, env=environment
        )
        (home / "ready").touch()
    environment |= {"OMP_NUM_THREADS": "1", "HF_HUB_OFFLINE": "1"}
    program = Path(__file__).with_name("peer_program.py")
    done = subprocess.run([python, "-I", program, peer], check=True, stdout=subprocess.PIPE, env=environment)
    return json.loads(done.stdout.splitlines()[-1])


def compared(rates: dict[str, float], setup_seconds: float) -> Iterator[Result]:
    """`rates` are microseconds for each observation."""
    for name, cost in rates.items():
        if name in TIMES_ALIBI_DETECT:
            what = f"{NAMES[name]}: rate over alibi-detect's"
            yield Result.at_least(
                what, rates["alibi-detect"] / cost, TIMES_ALIBI_DETECT[name], "x", f"{figure(cost)} µs"
            )
        else:
            yield Result(f"{NAMES[name]}: an observation", f"{figure(cost)} µs")
    yield Result("alibi-detect: importing, and calibrating a stream", f"{figure(setup_seconds)} s")
