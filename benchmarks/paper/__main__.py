"""Runs the paper's simulations, and prints its figures beside ours. See docs/paper.md."""

import argparse
import math
import sys
from pathlib import Path

from benchmarks.paper.comparing import as_markdown, with_tables
from benchmarks.paper.experiments import EXPERIMENTS
from benchmarks.paper.laboratory import Laboratory

_QUICK_EFFORT, _QUICK_DIMENSIONS = 0.1, 100


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    option = parser.add_argument
    option("tables", nargs="*", metavar="TABLE", help=f"Any of {', '.join(EXPERIMENTS)}. Default: all.")
    option("--quick", action="store_true", help="A tenth of the runs, and at most 100 dimensions.")
    option("--effort", type=float, default=1.0, help="Multiplies the numbers of runs. Default: 1.")
    option("--out", type=Path, default=Path("paper-results"), help="Keeps finished batches, to resume from.")
    option("--page", type=Path, help="Also write the tables into this page, such as docs/paper.md.")
    given = parser.parse_args(arguments)
    for name in set(given.tables) - EXPERIMENTS.keys():
        parser.error(f"There is no table {name!r}. Choose from {', '.join(EXPERIMENTS)}.")
    if not 0 < given.effort < math.inf:
        parser.error("--effort must be a positive number.")
    names = given.tables or list(EXPERIMENTS)
    try:
        if given.page:  # A wrong page should show before the simulations, not after.
            with_tables(given.page.read_text(encoding="utf-8"), dict.fromkeys(names, ""))
        given.out.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        parser.error(str(error))

    lab = Laboratory(given.out, given.effort * (_QUICK_EFFORT if given.quick else 1))
    tables = {}
    for name in names:
        tables[name] = as_markdown(
            name, EXPERIMENTS[name](lab, _QUICK_DIMENSIONS if given.quick else math.inf)
        )
        print(f"## {name}\n\n{tables[name]}\n", flush=True)
    if given.page:
        given.page.write_text(with_tables(given.page.read_text(encoding="utf-8"), tables), encoding="utf-8")


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except KeyboardInterrupt:
        print("Stopped. The same command resumes.", file=sys.stderr)
        sys.exit(130)
