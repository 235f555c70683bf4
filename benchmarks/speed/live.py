"""Large fleets of live streams, under the default detector with its real thresholds.

python -m benchmarks.speed.live [single] [double] [many] [--scale 0.1] [--ticks 100]

Each fleet is backfilled from files and then fed through `gstream.watch`. A tick is one frame with a row for
every stream, handed over a tenth of a second after the one before is stored.
"""

import argparse
import shutil
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from benchmarks.speed.live_run import Fleet, LiveRun, live_run
from benchmarks.speed.processes import GIGABYTE
from benchmarks.speed.results import Result, figure
from gstream_operators.shards.upkeep import ROUND_STEPS

FLEETS = {
    "single": Fleet(10_000, 100, "float32", history=300),
    "double": Fleet(10_000, 100, "float64", history=400),  # With which a stream has its full size.
    "many": Fleet(100_000, 10, "float32", history=210),
}
TICKS = 100
FAULTY_TICKS = 12
TICKS_PER_FRAME = 20
"""Where ticks only have to pass, and are not timed."""
LEAST_SHARE_PAGED = 0.9
"""Of the faulty streams, at one tick. With fewer, that tick is not the one that was to be measured."""


def measure(
    work: Path, parts: Sequence[str] = tuple(FLEETS), scale: float = 1.0, ticks: int = TICKS
) -> Iterator[Result]:
    """`scale` multiplies the number of streams. The targets stay those of the full size."""
    for part in parts:
        fleet = FLEETS[part]._replace(streams=round(FLEETS[part].streams * scale))
        what, folder = f"{fleet.streams:,} live streams at d = {fleet.width}", work.resolve() / f"live-{part}"
        what += ", in double precision" * (part == "double")
        shutil.rmtree(folder, ignore_errors=True)
        try:
            fleet.write_history(folder / "history")
            for result in {"single": _single, "double": _double, "many": _many}[part](fleet, folder, ticks):
                yield result._replace(what=f"{what}: {result.what}")
        except MemoryError:
            yield Result(what, "the machine ran out of memory", "fits", holds=False)
        finally:
            shutil.rmtree(folder, ignore_errors=True)


class _Ticks:
    """Timed ticks, in one stretch or more. Snapshots are taken at an even rate, so each has its share."""

    def __init__(self, run: LiveRun, fleet: Fleet) -> None:
        self._run, self._fleet, self._usage = run, fleet, np.zeros(3)
        self.seconds: list[float] = []
        self.memory = 0

    def take(self, count: int) -> None:
        self._run.tick()  # What comes first may wait for the work before it.
        before = self._run.usage()
        for done in range(1, count + 1):
            self.seconds.append(self._run.tick())
            if done % 25 == 0 and done < count:
                self.weigh()
        self._usage += self._run.usage() - before
        self.weigh()

    def weigh(self) -> None:
        self.memory = max(self.memory, self._run.memory())

    @property
    def median(self) -> str:
        return f"median {figure(float(np.median(self.seconds)))} s"

    @property
    def costs(self) -> list[float]:
        """For an observation: µs in the driver, µs in the shards, and KB written."""
        return list(self._usage * [1e6, 1e6, 1e-3] / (self._fleet.streams * len(self.seconds)))


def _single(fleet: Fleet, folder: Path, count: int) -> Iterator[Result]:
    """A round of snapshots lies between the two stretches of ticks, so the restart has the longest log."""
    with live_run(fleet, folder, fleet.history) as run:
        yield Result.at_most("memory of all processes, in the backfill", run.go_live() / GIGABYTE, 4, " GB")
        (ticks := _Ticks(run, fleet)).take(count // 2)
        while run.next_tick < fleet.history + ROUND_STEPS * min(1, count / TICKS) - count // 2:
            run.tick(TICKS_PER_FRAME)
        ticks.take(count - count // 2)
        slowest, (driver, shards, written) = float(np.percentile(ticks.seconds, 99)), ticks.costs
        yield Result.at_most("tick to stored alarms, 99th percentile", slowest, 0.4, " s", ticks.median)
        yield Result.at_most("processor time for an observation, in the driver", driver, 3, " µs")
        yield Result("processor time for an observation, in the shards", f"{figure(shards)} µs")
        yield Result.at_most("written to disk for an observation", written, 1, " KB")
        stored = sum(path.stat().st_size for path in (folder / "run").rglob("*") if path.is_file())
        yield Result("run folder, for each stream", f"{figure(stored / fleet.streams / 1000)} KB")
        yield from _fault(run, fleet, ticks)
        yield Result.at_most("memory of all processes, live", ticks.memory / GIGABYTE, 4, " GB")
    start = time.monotonic()
    with live_run(fleet, folder, run.next_tick) as run:
        run.tick()
        yield Result.at_most("restart after SIGKILL, to a stored tick", time.monotonic() - start, 60, " s")


def _fault(run: LiveRun, fleet: Fleet, ticks: _Ticks) -> Iterator[Result]:
    """The ticks that follow the pages count too: in them other channels cross, and alarms are refined."""
    seconds, paged, drivers = [], [], []
    for _ in range(FAULTY_TICKS):
        before = run.usage()[0]
        seconds.append(run.tick(is_faulty=True))
        drivers.append(run.usage()[0] - before)
        paged.append(run.streams_paged())
    ticks.weigh()
    at = int(np.argmax(paged))
    detail = f"{paged[at]:,} paged in one of {figure(seconds[at])} s, {figure(drivers[at])} s in the driver"
    result = Result.at_most("slowest tick while a third of them alarm", max(seconds), 2, " s", detail)
    yield result._replace(holds=result.holds and paged[at] >= LEAST_SHARE_PAGED * fleet.streams / 3)


def _double(fleet: Fleet, folder: Path, count: int) -> Iterator[Result]:
    with live_run(fleet, folder, fleet.history) as run:
        yield Result.at_most("memory of all processes, in the backfill", run.go_live() / GIGABYTE, 6, " GB")
        (ticks := _Ticks(run, fleet)).take(max(1, count // 10))
        yield Result.at_most("memory of all processes, live", ticks.memory / GIGABYTE, 6, " GB")


def _many(fleet: Fleet, folder: Path, count: int) -> Iterator[Result]:
    with live_run(fleet, folder, fleet.history) as run:
        peak = run.go_live()
        (ticks := _Ticks(run, fleet)).take(max(1, count // 10))
    driver, shards, written = map(figure, ticks.costs)
    yield Result.at_most("slowest tick to stored alarms", max(ticks.seconds), 5, " s", ticks.median)
    yield Result(
        "an observation", f"{driver} µs in the driver, {shards} µs in the shards, {written} KB written"
    )
    memory = f"{figure(max(peak, ticks.memory) / GIGABYTE)} GB"
    yield Result(f"memory of all processes, up to observation {run.next_tick}", memory)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help="default: all")
    parser.add_argument("--work", type=Path, default=Path("speed-work"), help="for test data and runs")
    parser.add_argument("--scale", type=float, default=1.0, help="of the number of streams")
    parser.add_argument("--ticks", type=int, default=TICKS, help="fewer also leave the restart a shorter log")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(FLEETS):
        parser.error(f"unknown part: {', '.join(unknown)}")
    for each in measure(arguments.work, arguments.parts or tuple(FLEETS), arguments.scale, arguments.ticks):
        verdict = {True: f"; {each.target}: yes", False: f"; {each.target}: NO", None: ""}[each.holds]
        print(f"{each.what}: {each.measured}{verdict}", flush=True)
