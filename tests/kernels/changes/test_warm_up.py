"""No alarm waits for a kernel to be compiled."""

import subprocess
import sys

import pytest


@pytest.mark.slow
def test_warm_up_compiles_every_kernel_of_an_alarm_for_its_only_signature():
    script = """
import sys
import numpy as np
from gstream_kernels.excerpts.excerpter import Excerpter
from gstream_kernels.online.warm_up import Stream, warm_up
from tests.kernels.changes.test_against_plain import SORTS, changed
from tests.kernels.online.test_pages import new_stream

own = ".changes.", ".evidence", ".fault", ".gaps", ".departures"
kernels = {
    f"{name}.{key}": value
    for name, module in list(sys.modules.items()) if name.startswith("gstream_kernels.")
    for key, value in vars(module).items() if any(part in name for part in own)
    and getattr(value, "__module__", "") == name and getattr(value, "targetoptions", {}).get("nogil")
    and key != "record" and "temperament" not in name
}
warm_up()
print(*(name for name, kernel in kernels.items() if len(kernel.signatures) != 1))
for sort in SORTS:
    parts = [rows for seed in range(60) if (rows := changed(sort, seed)[0]).shape[1] == 17]
    usual = new_stream(window=50)
    stream = Stream(usual.rule.skipping_missing(), usual.table)
    for rows in parts:
        Excerpter().feed(stream, rows, None, None, [])
        stream = stream.copy()
print(*(name for name, kernel in kernels.items() if len(kernel.signatures) != 1), len(kernels) > 20)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert done.stdout.split() == ["True"], done.stderr
