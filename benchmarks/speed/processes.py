"""Timing a command, and weighing all its processes together."""

import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

GSTREAM = (sys.executable, "-m", "gstream")
GIGABYTE = 1e9
_WEIGHING_SECONDS = 0.5


def family(pid: int) -> list[psutil.Process]:
    with suppress(psutil.Error):
        return [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    return []


def memory(pid: int) -> int:
    """Of a process and its descendants, with each shared page counted once."""
    total = 0
    for process in family(pid):
        with suppress(psutil.Error):
            total += process.memory_full_info().pss
    return total


def run(*words: object, out: Path | None = None) -> tuple[float, int]:
    """The seconds and the peak memory of a gstream command. With `out`, a new run in that folder."""
    if out:
        shutil.rmtree(out, ignore_errors=True)
    command = [*GSTREAM, *map(str, words), *(["--out", str(out)] if out else [])]
    start, peak = time.perf_counter(), 0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        while True:
            try:
                _, errors = process.communicate(timeout=_WEIGHING_SECONDS)
                break
            except subprocess.TimeoutExpired:
                peak = max(peak, memory(process.pid))
    seconds = time.perf_counter() - start
    if process.returncode:
        raise RuntimeError(errors)
    return seconds, peak
