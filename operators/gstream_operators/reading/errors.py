"""Input that cannot be used yet, and the wording of Polars' errors."""

from collections.abc import Iterator
from contextlib import contextmanager

import polars as pl

from gstream_kernels.errors import InputError


class NotEnoughData(InputError):
    """More rows could mend this. A live run waits for them, and any other run reports it."""


class Unfinished(InputError):
    """A file is cut short or damaged. In a watched folder, it may still be being written."""


def first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0][:300]


@contextmanager
def reading_table(source: str, kind: str) -> Iterator[None]:
    """Turn Polars' complaints about a file into a message that names it."""
    try:
        yield
    except FileNotFoundError:
        raise
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise Unfinished(
            f"{source} cannot be read as {kind}; it may be cut short or damaged: {first_line(error)}"
        ) from error
