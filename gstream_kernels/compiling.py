"""Compile functions with numba, and keep the machine code where it is safe to.

numba's own cache has three gaps that matter here. It does not notice a change in a function that a
cached one calls from another file; it fails at import where no folder is writable; and processes that
store different versions of one function at the same moment can cross their index entries. So each
version of the sources, of numba and of the processor gets a folder of its own, and a cached kernel is only
ever called with one signature. Racing writers then write the same thing, each by an atomic rename.
"""

import functools
import getpass
import hashlib
import importlib
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba

F = TypeVar("F", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent


def kernel(function: F) -> F:
    """A compiled function that Python calls. Cached on disk."""
    return _cached(function, nogil=True)


def hot_kernel(function: F) -> F:
    """A `kernel` that allocates nothing, and so need not count references to its arrays."""
    return _cached(function, nogil=True, _nrt=False)


def routine(function: F) -> F:
    """A compiled function that only kernels call. It allocates nothing."""
    return cast(F, numba.njit(function, error_model="numpy", _nrt=False, no_cpython_wrapper=True))


def inline(function: F) -> F:
    """A `routine` so small or so hot that it is copied into its callers."""
    return cast(
        F, numba.njit(function, error_model="numpy", _nrt=False, no_cpython_wrapper=True, forceinline=True)
    )


def _cached(function: F, **options: bool) -> F:
    root = cache_folder()
    folder = root and root / _fingerprint(function.__module__)
    users_choice = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder or "")  # Read once, as the function is decorated.
    try:
        return cast(F, numba.njit(function, error_model="numpy", cache=folder is not None, **options))
    finally:
        numba.config.CACHE_DIR = users_choice


@functools.cache
def cache_folder() -> Path | None:
    """The first place that can hold compiled code, or None if every process must compile for itself."""
    name = "gstream-kernels"
    for parent in _candidates():
        try:
            (parent / name).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=parent / name).close()
        except OSError:
            continue
        return parent / name
    return None


def _candidates() -> Iterator[Path]:
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR)
    yield _PACKAGE / "__pycache__"
    if os.path.isabs(caches := os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")):
        yield Path(caches) / "gstream"
    try:
        user = os.getuid() if sys.platform != "win32" else getpass.getuser()
        shared = Path(tempfile.gettempdir()) / f"gstream-{user}"
        shared.mkdir(mode=0o700, exist_ok=True)
        status = shared.lstat()
    except OSError:
        return
    # Code is loaded from here, so nobody else may have written it.
    if sys.platform == "win32" or (status.st_uid == user and not status.st_mode & 0o022):
        yield shared


@functools.cache
def _fingerprint(module: str) -> str:
    """Of a module's source, the sources of all that it imports from the kernels, and the compiler."""
    source = Path(str(importlib.import_module(module).__file__)).read_text(encoding="utf-8")
    imported = re.findall(r"^from (gstream_kernels\.\S+) import", source, re.MULTILINE)
    processor = numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name()
    features = numba.config.CPU_FEATURES or llvmlite.binding.get_host_cpu_features().flatten()
    parts = [source, *map(_fingerprint, imported), sys.version, numba.__version__, processor, features]
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:16]
