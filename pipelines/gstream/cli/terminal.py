"""A run in a terminal: progress and the summary on standard error, and alarms on standard output."""

import asyncio
import shlex
import sys
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import wait
from contextlib import AbstractContextManager, contextmanager, nullcontext, redirect_stdout
from typing import Any

from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn, TimeElapsedColumn

from gstream.cli import display
from gstream.cli.json_log import JsonLog
from gstream.cli.signals import StopSignals
from gstream.control_characters import plain
from gstream.runtime.observer import Observer, Stop, StoppedError
from gstream.runtime.pipeline import run
from gstream_operators.alarms.alarm import StoredAlarm
from gstream_operators.concurrency import in_thread
from gstream_operators.store.run_view import RunView, Summary

ALARMS_SHOWN = 30


def run_in_terminal(inputs: Sequence[Any], options: Mapping[str, Any], *, is_demo: bool = False) -> Summary:
    """Ctrl-C and SIGTERM end a live run cleanly. In a backfill they raise, once all is cleaned up."""
    reporter = _reporter(options, show_alarms=True)
    with reporter.reporting_errors():
        try:
            summary = _run_with_signals(inputs, options, reporter)
        except (KeyboardInterrupt, SystemExit):
            reporter.warn("Stopped." if is_demo else "Stopped. The same command resumes the run.")
            raise
        reporter.conclude(summary, options["out"])
    return summary


def run_with_progress(inputs: Sequence[Any], options: Mapping[str, Any], **how: Any) -> Summary:
    """As `run_in_terminal`, but the caller shows the results. `how` holds keywords of `pipeline.run`."""
    reporter = _reporter(options, show_alarms=False)
    with reporter.reporting_errors():
        return _run_with_signals(inputs, options, reporter, **how)


def _reporter(options: Mapping[str, Any], *, show_alarms: bool) -> "_Terminal | JsonLog":
    return (JsonLog if options.get("log_format") == "json" else _Terminal)(show_alarms)


def _run_with_signals(
    inputs: Sequence[Any], options: Mapping[str, Any], reporter: "_Terminal | JsonLog", **how: Any
) -> Summary:
    stop = Stop()
    signals = StopSignals(stop, reporter.last_words, is_live=bool(options.get("live")))
    with reporter.showing(), signals.handled():
        outcome = in_thread(lambda: asyncio.run(run(inputs, options, reporter, stop, **how)), "gstream-run")
        while not outcome.done():
            wait([outcome], timeout=0.1)
    try:
        return outcome.result()
    except StoppedError:
        raise signals.ending() from None


class _Terminal(Observer):
    def __init__(self, show_alarms: bool) -> None:
        self.errors = display.console(stderr=True)
        self.was_live = self._is_reading = False
        self._shown_early = 0
        self._show_alarms, self._output = show_alarms, sys.stdout
        self._tasks: dict[str, TaskID] = {}
        self._bars = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            console=self.errors,
            transient=True,
            disable=not self.errors.is_terminal,
        )

    @contextmanager
    def showing(self) -> Iterator[None]:
        """Standard output is for alarms alone, whatever Ray or the user's own metric prints."""
        with redirect_stdout(sys.stderr):
            self._bars.start()
            try:
                yield
            finally:
                if self.errors.is_terminal:
                    self._bars.stop()

    def reporting_errors(self) -> AbstractContextManager[None]:
        """`main` words them."""
        return nullcontext()

    def conclude(self, summary: Summary, out: Any) -> None:
        if not self.was_live:
            _show_alarms(out)
        self.errors.print(display.summary_table(summary, with_state=False))

    def last_words(self, message: str) -> None:
        self.errors.show_cursor()
        self.warn(message)

    def progress(self, task: str, done: float, total: float | None) -> None:
        self._is_reading = task != "Detecting" and (self._is_reading or task.startswith("Reading"))
        if task not in self._tasks:
            self._tasks[task] = self._bars.add_task(task, total=total)
            if not self.errors.is_terminal:
                self.warn(f"{task}...")
        self._bars.update(self._tasks[task], completed=done, total=total)

    def warn(self, message: str) -> None:
        self.errors.print(plain(message), soft_wrap=True)

    def following(self, summary: Summary) -> None:
        if not self.was_live:
            self.was_live = True
            for task in self._tasks.values():
                self._bars.remove_task(task)
            self._tasks = {"live": self._bars.add_task("", total=None)}
            so_far = (
                f" after {summary.rows.read:,} rows, with {display.pages_and_lesser(summary)}"
                if summary.rows.read
                else ""
            )
            self.warn(f"Now live{so_far}.")
        self._bars.update(self._tasks["live"], description=display.live_line(summary))

    async def alarm(self, alarm: StoredAlarm, change: object, columns: object) -> None:
        if self._show_alarms and self._is_reading and not self.was_live and self._shown_early < ALARMS_SHOWN:
            self._shown_early += 1  # As progress. Standard output gets the table at the end, as ever.
            self.warn(display.alarm_line(alarm))
        if not (self._show_alarms and self.was_live):
            return
        if self._output.isatty() and self.errors.is_terminal:  # Above the progress line, not through it.
            self.warn(display.alarm_line(alarm))
        else:
            print(plain(display.alarm_line(alarm)), file=self._output, flush=True)


def _show_alarms(out: Any) -> None:
    with RunView(out) as view:
        alarms, statistics = list(view.alarms()), view.settings()["statistic"]
    if not alarms:
        return
    ranked = sorted(alarms, key=lambda alarm: (not alarm.page, -alarm.severity))
    chosen = {alarm.id for alarm in ranked[:ALARMS_SHOWN]}
    shown = sorted((alarm for alarm in alarms if alarm.id in chosen), key=lambda alarm: not alarm.page)
    output = display.console()
    output.print(display.alarm_table(shown, with_statistic=len(statistics) > 1))
    if len(alarms) > len(shown):
        command = plain(f"gstream alarms {shlex.quote(str(out))}")
        which = "most severe" if ranked[-1].page else "most severe, pages first"
        output.print(f"These are the {len(shown)} {which}. `{command}` lists all {len(alarms):,}.")
    output.print()
