"""The command line. Whatever is slow to import is imported by the command that needs it."""

import difflib
import inspect
import io
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import App, CycloptsError, Group, Parameter

import gstream
from gstream.cli.listing import Folder, ListFormat, Output, Since, opened, time_on_clock
from gstream.config.settings import declared, help_text, option_name, read_config, takes_list, takes_pairs
from gstream.control_characters import plain
from gstream_kernels.errors import InputError
from gstream_operators.store.database import RunError

STREAMS_SHOWN = 20
SPOOLED_BYTES = 16 * 2**20

app = App(
    name="gstream",
    help="Find which of many streams changed, when and in what, at a false-alarm rate that you choose.",
    version=lambda: gstream.__version__,
    help_format="plaintext",
    default_parameter=Parameter(negative=()),
    result_action="return_value",
    suppress_keyboard_interrupt=False,
)


def with_every_setting(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command that takes `**options` one option for each setting. It receives those given, as text."""
    signature = inspect.signature(command)
    parameters = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
    groups: dict[str, Group] = {}
    for group, each in declared():
        is_switch = each.type in (bool, bool | None)
        kind: Any = bool if is_switch else list[str] if takes_list(each) else str
        option = Parameter(
            name=option_name(each.name),
            help=help_text(each),
            metavar="VALUE",
            group=groups.setdefault(group.name, Group(group.title, sort_key=len(groups) + 1)),
            negative=f"--no-{option_name(each.name)[2:]}" if is_switch else (),
            allow_leading_hyphen=each.name in ("bounds", "null_values", "where"),
            json_list=False,
        )
        annotation = Annotated[kind | None, option]
        parameters.append(
            inspect.Parameter(each.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        )
    command.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {each.name: each.annotation for each in parameters}
    return command


def gather(
    inputs: tuple[str, ...], config: Path | None, options: dict[str, Any]
) -> tuple[list[str], dict[str, Any]]:
    """The inputs and the keywords that a command's arguments and its TOML file give. Arguments win."""
    for word in inputs:  # Inputs may start with a hyphen only so that - is one.
        if word.startswith("-") and word != "-":
            near = difflib.get_close_matches(
                word.partition("=")[0], [option_name(each.name) for _, each in declared()]
            )
            raise InputError(
                f"Unknown option: {word.partition('=')[0]}." + (f" Did you mean {near[0]}?" if near else "")
            )
    keywords = read_config(config) if config else {}
    listed = keywords.pop("inputs", [])
    listed = [listed] if isinstance(listed, str) else listed
    if not isinstance(listed, list) or not all(isinstance(each, str) for each in listed):
        raise InputError(f"In {config}, inputs should be a list of paths or addresses.")
    for name, value in options.items():
        if isinstance(value, list) and not takes_pairs(name):
            value = [item.strip() for text in value for item in text.split(",")]
        if value is not None:
            keywords[name] = value
    return list(inputs) or listed, keywords


Input = Annotated[
    str,
    Parameter(
        name="INPUT",
        allow_leading_hyphen=True,
        help="A file, glob, folder, URL or -; or a feed: kafka://, prometheus://, postgresql:// or sqlite:///.",
    ),
]
Config = Annotated[Path | None, Parameter(help="A TOML file of settings. Options win over it.")]
Format = Annotated[Literal["table", "json"], Parameter(help="How to write it.")]
AllStreams = Annotated[bool, Parameter(help="List every stream in the table. JSON always does.")]


@app.command(sort_key=1)
@with_every_setting
def run(*inputs: Input, config: Config = None, **options: Any) -> None:
    """Look for changes in records, from files or a live feed."""
    sources, keywords = gather(inputs, config, options)
    from gstream.cli.terminal import run_in_terminal

    run_in_terminal(sources, keywords)


@app.command(sort_key=1.5)
@with_every_setting
def check(
    *inputs: Input, config: Config = None, format: Format = "table", all: AllStreams = False, **options: Any
) -> None:
    """Show what a run would monitor, and whether each stream's history suits. Writes no run folder."""
    sources, keywords = gather(inputs, config, options)
    from gstream.cli import check_display
    from gstream.cli.terminal import run_with_progress
    from gstream.runtime import dry_run

    found = dry_run.check(sources, keywords, run_with_progress)
    if format == "json":
        check_display.show_json(found)
    else:
        check_display.show_table(found, most=None if all else STREAMS_SHOWN)


@app.command(sort_key=2)
def alarms(
    folder: Folder,
    /,
    *,
    format: ListFormat = "table",
    output: Output = None,
    key: Annotated[str | None, Parameter(help="Only this stream's alarms.")] = None,
    min_severity: Annotated[float | None, Parameter(help="Only alarms at least this severe.")] = None,
    pages: Annotated[bool, Parameter(help="Only the alarms that were worth a page.")] = False,
    open: Annotated[bool, Parameter(help="Only those that have not ended.")] = False,
    since: Since = None,
    false_alarms: Annotated[
        str | None, Parameter(help="Only those that another budget, such as 1/1d, would have paged.")
    ] = None,
) -> None:
    """List a run's alarms, in order of detection."""
    from gstream.api import exports
    from gstream.api.other_budget import other_budget
    from gstream.cli import display
    from gstream_operators.alarms.alarm import COLUMNS
    from gstream_operators.store.run_view import RunView

    first = time_on_clock(folder, since)
    budget = None if false_alarms is None else other_budget(folder, false_alarms)
    with RunView(folder) as view:  # Closed before anything is written: a pager may not read on for days.
        with_statistic = len(view.settings()["statistic"]) > 1
        found = [
            alarm
            for alarm in view.alarms(key, since=first)
            if (alarm.page or not pages)
            and (alarm.open or not open)
            and (budget is None or budget.would_page(alarm))
            and (min_severity is None or alarm.severity >= min_severity)
        ]
    if budget:
        print(budget.caveat, file=sys.stderr)
    with opened(output, format) as file:
        if format == "table":
            table = display.alarm_table(found, with_statistic=with_statistic, with_state=True)
            display.console(file=file).print(table if found else "No pages." if pages else "No alarms.")
        elif format == "parquet":
            exports.alarm_frame(found).write_parquet(file.buffer)
        else:
            exports.write_text(format, (alarm.to_dict() for alarm in found), COLUMNS, file)


@app.command(sort_key=3)
def status(
    folder: Folder,
    /,
    *,
    format: Format = "table",
    all: AllStreams = False,
) -> None:
    """Show how a run and each of its streams are doing. The run may be live."""
    from gstream.cli import display
    from gstream_operators.store.run_view import RunView

    with RunView(folder) as view:
        summary, streams, settings = view.summary(), list(view.streams()), view.settings()
    if format == "json":
        facts = summary.to_dict()
        print(
            json.dumps(
                facts | {"settings": settings, "streams": [each.to_dict() for each in streams]}, indent=2
            )
        )
        return
    output = display.console()
    output.print(display.summary_table(summary, with_state=True))
    streams.sort(key=lambda stream: (display.attention(stream), -stream.pages, -stream.alarms))
    if streams:
        output.print()
        output.print(display.stream_table(islice(streams, None if all else STREAMS_SHOWN)))
    if not all and len(streams) > STREAMS_SHOWN:
        output.print(f"{len(streams) - STREAMS_SHOWN:,} more streams are shown by --all.")


@app.command(sort_key=4)
def left_out(folder: Folder, /) -> None:
    """List the rows that were bad or late, with their source, position and reason, as JSON Lines."""
    from gstream.api.exports import write_json_lines
    from gstream_operators.store.run_view import RunView

    # By way of a file, since there may be millions, and a pager must not keep the run folder open.
    with tempfile.SpooledTemporaryFile(SPOOLED_BYTES, "w+", encoding="utf-8") as spool:
        with RunView(folder) as view:
            try:
                write_json_lines(view.left_out(), spool)
            except OSError as error:
                raise RunError(f"Cannot write to {tempfile.gettempdir()}: {error.strerror}.") from None
        spool.seek(0)
        shutil.copyfileobj(spool, sys.stdout)


@app.command(sort_key=7)
def backup(folder: Folder, copy: Annotated[Path, Parameter(name="COPY", help="A new folder.")], /) -> None:
    """Copy a run as it stands, even a live one. The copy can be read and resumed."""
    from gstream_operators.store.backup import back_up

    back_up(folder, copy)


for name, purpose in {
    "incidents": "List a run's pages as incidents.",
    "ack": "Acknowledge an alarm or an incident.",
    "mute": "Store some alarms without sending them, for a while.",
    "unmute": "Lift mutes.",
    "mutes": "List a run's mutes.",
}.items():
    app.command(f"gstream.cli.on_call_commands:{name}", name=name, help=purpose, sort_key=2.5)
app.command(
    "gstream.cli.demo.command:app",
    name="demo",
    help="Watch simulated taxi trips, or real flights.",
    sort_key=0,
)
app.command(
    "gstream.cli.explain_command:explain",
    name="explain",
    help="Show what a stream saw and expected, and why it did or did not page.",
    sort_key=3.5,
)
app.command(
    "gstream.cli.report_command:report",
    name="report",
    help="Write a run's report: one HTML file.",
    sort_key=5,
)
app.command(
    "gstream.cli.report_command:serve", name="serve", help="Serve a run's pages and a JSON API.", sort_key=6
)
app.command(
    "gstream.cli.thresholds_command:app",
    name="thresholds",
    help="Build, list and show threshold tables.",
    sort_key=8,
)


def main() -> None:
    """Exits 2 for bad usage or input, 1 when the machine stops a run, and 130 after Ctrl-C."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A key may hold letters that the locale lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(sys.argv[1:], exit_on_error=False, print_error=False)
        sys.stdout.flush()
    except (CycloptsError, InputError, RunError) as error:
        print("Error:", "\n".join(map(plain, str(error).split("\n"))), file=sys.stderr)
        sys.exit(1 if isinstance(error, RunError) else 2)
    except BrokenPipeError:  # As in `gstream alarms run | head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        sys.exit(130)
