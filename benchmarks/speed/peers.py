"""Other detectors, each installed into an environment of its own."""

import json
import os
import subprocess
import tempfile
import venv
from collections.abc import Sequence
from pathlib import Path

import numpy as np

REQUIREMENTS = {
    "alibi-detect": ["alibi-detect==0.13.*", "numpy<2", "torch==2.13.0"],
    "river": ["river"],
    "changepoint-online": ["changepoint-online"],
}


def microseconds(peer: str, work: Path, *data: Sequence[np.ndarray]) -> list[float]:
    """For an observation of each set of series."""
    home = work / peer
    python = home / "bin" / "python"
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    if not (home / "ready").exists():
        venv.create(home, with_pip=True)
        subprocess.run(
            [python, "-m", "pip", "install", "--quiet", *REQUIREMENTS[peer]], check=True, env=environment
        )
        (home / "ready").touch()
    environment |= {"OMP_NUM_THREADS": "1", "HF_HUB_OFFLINE": "1"}
    with tempfile.TemporaryDirectory(dir=work) as folder:
        paths = [Path(folder) / f"{number}.npz" for number in range(len(data))]
        for path, series in zip(paths, data, strict=True):
            np.savez(path, *series)
        command = [python, "-I", Path(__file__).with_name("peer_program.py"), peer, *paths]
        done = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=environment)
    return json.loads(done.stdout.splitlines()[-1])
