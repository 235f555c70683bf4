"""Sets our results beside the paper's, judges each pair, and writes them as Markdown."""

import csv
import functools
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.measuring import Estimate
from benchmarks.paper.estimates import Delays, error_of_share
from benchmarks.paper.experiments import Result

TOLERANCE = 3
"""Two figures agree if they are within this many standard errors of their difference."""

_DIGITS = {"within 30": 2, "within 50": 2, "delay": 1, "run length": 0}
_ROUNDING = 0.005 / math.sqrt(3)  # Of a share printed to two places.


class Printed(NamedTuple):
    value: float
    deviation: float  # The standard deviation of the delays. NaN where the paper gives none.


class Pair(NamedTuple):
    paper: Estimate
    ours: Estimate

    @property
    def agrees(self) -> bool | None:
        """None where either side lacks a figure or its error."""
        allowed = TOLERANCE * math.hypot(self.paper.error, self.ours.error)
        difference = abs(self.paper.value - self.ours.value)
        return None if math.isnan(allowed + difference) else difference <= allowed


@functools.cache
def published() -> dict[tuple[str, str, str], dict[str, Printed]]:
    """The paper's figures: by experiment, setting and rule, and then by measure."""
    figures: dict[tuple[str, str, str], dict[str, Printed]] = {}
    with Path(__file__).with_name("published.csv").open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            printed = Printed(float(row["value"] or "nan"), float(row["deviation"] or "nan"))
            figures.setdefault((row["experiment"], row["setting"], row["rule"]), {})[row["measure"]] = printed
    return figures


def compare(experiment: str, result: Result) -> dict[str, Pair]:
    """The paper prints no standard errors, so they are worked out from its numbers of runs."""
    printed, ours = published()[experiment, result.setting, result.rule], result.measured
    runs = 100 if "nodes" in experiment else 1000
    if not isinstance(ours, Delays):
        length = printed["run length"].value  # Run lengths are close to exponential.
        return {"run length": Pair(Estimate(length, length / math.sqrt(runs)), ours)}
    pairs = {}
    for within in 30, 50:
        if share := printed.get(f"within {within}"):
            error = math.hypot(error_of_share(share.value, runs), _ROUNDING)
            pairs[f"within {within}"] = Pair(Estimate(share.value, error), ours.power(within))
    # The paper does not say how many runs found the change after 50 observations, so take our share.
    found = min(
        1.0, printed["within 50"].value + float(np.mean(np.isfinite(ours.values) & (ours.values > 50)))
    )
    delay = printed["delay"]
    error = delay.deviation / math.sqrt(max(1.0, runs * found))
    return pairs | {"delay": Pair(Estimate(delay.value, error), ours.mean())}


def as_markdown(experiment: str, results: Iterable[Result]) -> str:
    """A table for each reading of the paper's text, with a count of the figures that agree."""
    readings: dict[str, list[Result]] = {}
    for result in results:
        readings.setdefault(result.reading, []).append(result)
    return "\n\n".join(_table(experiment, reading, rows) for reading, rows in readings.items())


def with_tables(page: str, tables: dict[str, str]) -> str:
    """The page, with each table between its marks: `<!-- NAME -->` and `<!-- end -->`."""
    for name, table in tables.items():
        marked = re.search(rf"<!-- {re.escape(name)} -->\n(.*?)<!-- end -->", page, re.DOTALL)
        if not marked:
            raise ValueError(f"The page has no place marked <!-- {name} -->.")
        page = f"{page[: marked.start(1)]}\n{table}\n\n{page[marked.end(1) :]}"
    return page


def _table(experiment: str, reading: str, results: list[Result]) -> str:
    compared = [compare(experiment, result) for result in results]
    heads = [f"{measure}: {whose}" for measure in compared[0] for whose in ("paper", "ours")]
    rows = [["setting", "rule", "runs", *heads], ["---", "---", *["--:"] * (1 + len(heads))]]
    for result, pairs in zip(results, compared, strict=True):
        rows.append([result.setting, result.rule, f"{result.runs:,}"])
        for measure, pair in pairs.items():
            paper, ours = (_shown(each, _DIGITS[measure]) for each in pair)
            rows[-1] += [paper, f"**{ours}**" if pair.agrees is False else ours]
    verdicts = [pair.agrees for pairs in compared for pair in pairs.values()]
    tally = f"{verdicts.count(True)} figures agree and {verdicts.count(False)} do not"
    tally += f"; {verdicts.count(None)} cannot be judged." if None in verdicts else "."
    title = f"Second reading, {reading}" if reading else "As printed"
    return "\n".join([f"{title}: {tally}", "", *(f"| {' | '.join(row)} |" for row in rows)])


def _shown(estimate: Estimate, digits: int) -> str:
    if math.isnan(estimate.value):
        return "none"
    error = "" if math.isnan(estimate.error) else f" ± {estimate.error:,.{digits}f}"
    return f"{estimate.value:,.{digits}f}{error}"
