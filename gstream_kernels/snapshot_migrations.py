"""The versions of the snapshot format, which covers all that `serialization.pack` writes.

A snapshot is upgraded in memory, each time it is read. A step is called for every part of it, the inner ones
first, and edits that part's plain dict:

    def _add_patience(part: Part, state: State) -> None:
        if part == "rule":
            state["patience"] = 0
"""

from collections.abc import Callable, Iterator
from typing import Any, Literal

import numpy as np

from gstream_kernels.migrations import Format

State = dict[str, Any]
Part = Literal[
    "detector",  # What `Detector.save` writes.
    "keyed stream",  # A run's snapshot of one stream. It holds no rule: a run's follows from its settings.
    "roll call",  # The gaps of a run's keys.
    "rule",
    "stream",
    "watch",  # A stream's state for one statistic.
    "change",
    "evidence",
    "trace",
    "excerpt",
    "partials",
    "receipt",
]


def _align_arrays(part: Part, state: State) -> None:
    """Only the container changed, and `serialization` reads both."""


def _add_pages(part: Part, state: State) -> None:
    """What was stored before there were pages keeps its rule, under which every alarm is one."""
    if part == "rule":
        state.update(channels=["graph"], graded=False)
    elif part == "change":
        state.update(surprise=None, page=True, remark="")
    elif part == "stream":
        state["graded"] = None


def _add_gaps_and_operating(part: Part, state: State) -> None:
    """What was stored before values could be missing has none missing."""
    if part == "rule":
        state["skips_missing"] = False
    elif part == "change":
        state["ending"] = None
    elif part == "stream":
        state.update(roster=None, gaps=None)
        seasons = state["graded"] and state["graded"]["seasons"]
        for ledger in (cycle["ledger"] for cycle in seasons["cycles"]) if seasons else ():
            depth, _, width = ledger["means"].shape
            ledger["open_missed"] = np.zeros((0, width), np.float32)
            ledger["missed"] = np.zeros((depth, 0, width), np.float32)
    elif part == "watch" and "envelope" in state:
        state["patches"] = None
    elif part == "watch" and state.get("learnt"):
        memory, rarity = state["learnt"]
        state["learnt"] = [[*memory, np.zeros((3, 0)), np.zeros(4)], rarity]


def _add_pacing(part: Part, state: State) -> None:
    if part == "watch" and "learner" in state:
        state["pace"] = {}
    elif part == "stream" and (seasons := state["graded"] and state["graded"]["seasons"]):
        for cycle in seasons["cycles"]:
            cycle["waiting"], ledger = [], cycle["ledger"]
            for name in "open_means", "open_squares", "open_missed":
                if len(ledger[name]):
                    ledger[name] = ledger[name][ledger["open_hits"] > 0]


SNAPSHOT: Format[Callable[[Part, State], None]] = Format(
    [_align_arrays, _add_pages, _add_gaps_and_operating, _add_pacing]
)


def parts_of(part: Part, state: State) -> Iterator[tuple[Part, State]]:
    """The parts within this one, and then itself. It must find them in every version."""
    inner: list[tuple[Part, State | None]] = []
    match part:
        case "detector" if "rule" in state:  # Any file may have been given as a detector.
            inner = [("rule", state["rule"]), ("stream", state["stream"])]
            inner += [("change", change) for change in state["waiting"]]
        case "keyed stream":
            inner = [("stream", state["stream"]), ("partials", state["points"])]
            inner += [("change", each["change"]) for each in state.get("attendance", {}).get("alarms", ())]
        case "roll call":
            inner = [("change", change) for _, change in state["open"]]
        case "stream":
            inner = [("watch", watch) for watch in state["watches"]]
        case "watch":
            inner = [("change", state["episode"] and state["episode"]["change"])]
        case "change":
            inner = [("evidence", state["evidence"])]
    for name, each in inner:
        if each is not None:
            yield from parts_of(name, each)
    yield part, state
