"""Measures speed and memory, and prints one Markdown table. Run it on an idle machine.

python -m benchmarks.speed [PART ...] [--data FOLDER] [--chart FILE.png]

The parts are real, noise, steps, live, backfill, startup and wide. docs/speed.md says what each measures.
"""

import argparse
import platform
from collections.abc import Iterator
from pathlib import Path

import psutil

from benchmarks.measuring import markdown
from benchmarks.speed import backfill, chart, live, noise, real, startup, steps, wide
from benchmarks.speed.results import Result

PARTS = ("real", "noise", "steps", "live", "backfill", "startup", "wide")


def results(
    part: str, arguments: argparse.Namespace, bars: dict[str, tuple[float, float]]
) -> Iterator[Result]:
    if part == "real":
        return real.measure(arguments.work, arguments.data, bars)
    if part == "noise":
        return noise.measure(arguments.work, bars)
    if part == "steps":
        return steps.measure()
    return {"backfill": backfill, "live": live, "startup": startup, "wide": wide}[part].measure(
        arguments.work
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help="default: all")
    parser.add_argument("--work", type=Path, default=Path("speed-work"), help="for peers and test data")
    parser.add_argument(
        "--data", type=Path, help="holds smd/, asd/, tep/ and hasc.parquet, for the part real"
    )
    parser.add_argument("--chart", type=Path, help="draw the comparison with alibi-detect here")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part: {', '.join(unknown)}")
    parts = arguments.parts or PARTS
    if "real" in parts and not arguments.data:
        parser.error("The part real needs --data. Give it, or name other parts.")
    if arguments.chart and not {"real", "noise"} & set(parts):
        parser.error("The chart is of the parts real and noise.")
    arguments.work = arguments.work.resolve()
    arguments.work.mkdir(parents=True, exist_ok=True)
    memory = psutil.virtual_memory().total / 2**30
    machine = f"{platform.machine()}, Python {platform.python_version()}"
    print(f"{psutil.cpu_count()} cores, {memory:.0f} GiB, {machine}")
    row = markdown(("what", "measured", "target", "holds"))
    bars: dict[str, tuple[float, float]] = {}
    for part in parts:
        for result in results(part, arguments, bars):
            row(*result[:3], {True: "yes", False: "**no**", None: ""}[result.holds])
    if arguments.chart:
        chart.draw(bars, arguments.chart)


if __name__ == "__main__":
    main()
