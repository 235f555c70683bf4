"""Says that kernels are being compiled, which takes minutes after installing and would look like a hang."""

import logging
import time
from typing import Any

from numba.core import event

_FIRST_SECONDS, _LATER_SECONDS = 5.0, 20.0
"""Of compiling, before it is first mentioned and between mentions."""


class _Announcer(event.Listener):  # type: ignore[misc]
    """numba compiles one function at a time, under a lock, and those that it calls within that."""

    def __init__(self) -> None:
        self._depth = self._compiled = 0
        self._seconds = self._since = 0.0
        self._due = _FIRST_SECONDS

    def on_start(self, started: Any) -> None:
        if _is_ours(started):
            self._tell()
            self._depth += 1

    def on_end(self, ended: Any) -> None:
        if _is_ours(ended):
            self._compiled += 1
            self._tell()
            self._depth -= 1

    def _tell(self) -> None:
        now = time.monotonic()
        self._seconds, self._since = self._seconds + (now - self._since) * (self._depth > 0), now
        if self._seconds < self._due:
            return
        if self._due == _FIRST_SECONDS:
            text = "gstream is compiling for this processor. That is needed once, and takes a minute or two."
        else:
            text = f"gstream is still compiling: {self._compiled} functions in {self._seconds:.0f} s."
        self._due = self._seconds + _LATER_SECONDS
        logging.getLogger("gstream").warning(text)


def _is_ours(compiling: Any) -> bool:
    return str(compiling.data["dispatcher"].py_func.__module__).startswith("gstream")  # It may be None.


def announce_compiling() -> None:
    """Through the logger `gstream`, and so on standard error unless the program has said otherwise."""
    event.register("numba:compile", _Announcer())
