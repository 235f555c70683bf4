"""Compile functions with numba, and keep the machine code where it is safe to.

numba's own cache has three gaps that matter here. It does not notice a change in a function that a
cached one calls from another file; it fails at import where no folder is writable; and processes that
store different versions of one function at the same moment can cross their index entries. So each
version of the sources, of numba and of the processor gets a folder of its own, and a cached kernel is only
ever called with one signature. Racing writers then write the same thing, each by an atomic rename.
"""

import ast
import functools
import getpass
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from importlib.util import resolve_name
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba

from gstream_kernels.compiler.linking import LinkOnly
from gstream_kernels.user_cache import user_cache

F = TypeVar("F", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[1]
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """A compiled function that Python calls. Cached on disk."""
    return _cached(function, nogil=True, _nrt=True)  # Or it would take its first caller's setting.


def hot_kernel(function: F) -> F:
    """A `kernel` that allocates nothing, and so need not count references to its arrays."""
    return _cached(function, nogil=True, _nrt=False)


def routine(function: F) -> F:
    """A compiled function that only kernels call. It allocates nothing."""
    return _linked(function, forceinline=False)


def inline(function: F) -> F:
    """A `routine` so small or so hot that it is copied into its callers."""
    return _linked(function, forceinline=True)


def _linked(function: F, **options: bool) -> F:
    only_linked = {"no_cpython_wrapper": True, "pipeline_class": LinkOnly}
    return cast(F, numba.njit(function, _nrt=False, **_OPTIONS, **only_linked, **options))


def _cached(function: F, **options: bool) -> F:
    root = cache_folder()
    folder = root and root / _fingerprint(function.__module__)
    users_choice = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder or "")  # Read once, as the function is decorated.
    try:
        return cast(F, numba.njit(function, cache=folder is not None, **_OPTIONS, **options))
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
    if user_cache().is_absolute():  # Code is never loaded from the working folder.
        yield user_cache()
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
    reached, waiting = set(), [module]
    while waiting:
        if (name := waiting.pop()) not in reached:
            reached.add(name)
            waiting += _read(name)[1]
    processor = numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name()
    features = numba.config.CPU_FEATURES or llvmlite.binding.get_host_cpu_features().flatten()
    sources = [_read(name)[0] for name in sorted(reached)]
    parts = [*sources, sys.version, numba.__version__, processor, features]
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:16]


@functools.cache
def _read(module: str) -> tuple[str, list[str]]:
    """A module's source, and the kernels' modules that it imports, in any form, outside its functions."""
    path = _path_of(module) or Path(str(sys.modules[module].__file__))
    source = path.read_text(encoding="utf-8")
    package = module if path.stem == "__init__" else module.rpartition(".")[0]
    names = []
    statements: list[ast.AST] = [ast.parse(source)]
    while statements:
        node = statements.pop()
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            parent = resolve_name("." * node.level + (node.module or ""), package)
            names += [parent, *(f"{parent}.{alias.name}" for alias in node.names)]
        elif not isinstance(node, ast.FunctionDef | ast.expr):
            statements += ast.iter_child_nodes(node)
    return source, [name for name in names if _path_of(name)]


def _path_of(module: str) -> Path | None:
    """Where a module of the kernels is, found without importing it."""
    top, *parts = module.split(".")
    if top != _PACKAGE.name:
        return None
    place = _PACKAGE.joinpath(*parts)
    return next((path for path in (place / "__init__.py", place.with_suffix(".py")) if path.is_file()), None)
