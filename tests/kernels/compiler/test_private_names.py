"""numba promises none of these names. A release that drops one must fail here, and not in a user's run."""

import importlib
from functools import reduce

import numba
import numpy as np
import pytest


@pytest.mark.parametrize(
    "name",
    [
        "numba:config.CACHE_DIR",
        "numba:config.CPU_NAME",
        "numba:config.CPU_FEATURES",
        "numba.core.cgutils:get_or_insert_function",
        "numba.core.cgutils:false_bit",
        "numba.core.cgutils:alloca_once",
        "numba.core.cgutils:pack_struct",
        "numba.core.cgutils:unpack_tuple",
        "numba.core.cgutils:voidptr_t",
        "numba.core.codegen:JITCPUCodegen.magic_tuple",
        "numba.core.codegen:JITCodeLibrary._optimize_final_module",
        "numba.core.codegen:JITCodeLibrary._finalize_final_module",
        "numba.core.codegen:JITCodeLibrary._finalize_dynamic_globals",
        "numba.core.codegen:JITCPUCodegen.set_env",
        "numba.np.arrayobj:populate_array",
        "numba.core.typing.templates:AbstractTemplate.get_impl_key",
        "numba.core.typing.templates:infer_global",
        "numba.extending:models.PrimitiveModel",
        "llvmlite.binding:get_host_cpu_name",
        "llvmlite.binding:get_host_cpu_features",
        "llvmlite.ir:VectorType",
    ],
)
def test_the_name_exists(name):
    module, path = name.split(":")
    *owners, last = path.split(".")
    assert hasattr(reduce(getattr, owners, importlib.import_module(module)), last)


def test_reference_counting_can_be_switched_off():
    def allocate():
        return np.zeros(3).sum()

    assert numba.njit(allocate)() == 0
    with pytest.raises(numba.TypingError):
        numba.njit(allocate, _nrt=False)()
