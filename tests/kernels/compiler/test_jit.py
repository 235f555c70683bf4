"""The cache of compiled code, in real processes, on a copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gstream_kernels

PROBE = """
from gstream_kernels.compiler.jit import hot_kernel
from gstream_kernels.callee import amount

@hot_kernel
def add(x):
    return x + amount()
"""
CALLEE = """
from gstream_kernels.compiler.jit import routine

@routine
def amount():
    return {}
"""
PROGRAM = "from gstream_kernels.probe import add; print(add(1), sum(add.stats.cache_hits.values()))"


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "gstream_kernels"
    shutil.copytree(
        Path(gstream_kernels.__file__).parent, folder, ignore=shutil.ignore_patterns("__pycache__")
    )
    (folder / "probe.py").write_text(PROBE)
    (folder / "callee.py").write_text(CALLEE.format(1))
    return folder


def start(package, **environment):
    clean = {
        name: value for name, value in os.environ.items() if name not in ("NUMBA_CACHE_DIR", "GSTREAM_CACHE")
    }
    command = [sys.executable, "-B", "-c", PROGRAM]
    return subprocess.Popen(
        command, cwd=package.parent, env=clean | environment, stdout=subprocess.PIPE, text=True
    )


def result(process):
    return process.communicate()[0].split()


@pytest.mark.slow
def test_many_processes_share_a_cold_cache_and_notice_a_changed_callee(package):
    assert [result(process)[0] for process in [start(package) for _ in range(4)]] == ["2"] * 4
    assert result(start(package)) == ["2", "1"]
    (package / "callee.py").write_text(CALLEE.format(10))
    assert result(start(package)) == ["11", "0"]


@pytest.mark.slow
def test_an_install_and_a_home_that_cannot_be_written(package, tmp_path):
    (package / "__pycache__").write_text("A file in the folder's place stops even root.")
    (tmp_path / "temporary").mkdir()
    elsewhere = {"XDG_CACHE_HOME": str(package / "__pycache__"), "TMPDIR": str(tmp_path / "temporary")}
    assert [result(start(package, **elsewhere)) for _ in range(2)] == [["2", "0"], ["2", "1"]]
    (shared,) = (tmp_path / "temporary").iterdir()
    shared.chmod(0o777)  # Now anyone could have put code there.
    assert result(start(package, **elsewhere)) == ["2", "0"]


@pytest.mark.parametrize(
    ("statement", "name"),
    [
        ("from .callee import amount", "amount"),
        ("from gstream_kernels import callee", "callee.amount"),
        ("import gstream_kernels.callee as callee", "callee.amount"),
        ("from gstream_kernels.circle import amount", "amount"),
    ],
)
@pytest.mark.slow
def test_a_changed_callee_is_noticed_through_any_form_of_import(package, statement, name):
    (package / "circle.py").write_text("from gstream_kernels import probe\nfrom .callee import amount")
    probe = PROBE.replace("from gstream_kernels.callee import amount", statement)
    (package / "probe.py").write_text(probe.replace("amount()", f"{name}()"))
    assert result(start(package)) == ["2", "0"]
    (package / "callee.py").write_text(CALLEE.format(10))
    assert result(start(package)) == ["11", "0"]


@pytest.mark.slow
def test_compiling_is_announced_and_loading_from_the_cache_is_not(package):
    program = "from gstream_kernels.compiler import progress as p; p._FIRST_SECONDS = 0\n"
    program += "p.announce_compiling()\n"
    command = [sys.executable, "-B", "-c", program + PROGRAM]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(package.parent / "cache")}
    cold, warm = (
        subprocess.run(
            command, cwd=package.parent, env=environment, capture_output=True, text=True, check=True
        )
        for _ in range(2)
    )
    assert cold.stderr.count("gstream is compiling") == 1
    assert (warm.stdout.split(), warm.stderr) == (["2", "1"], "")
