"""What a kernel may ask about the processor that it is compiled for. No result may depend on the answer."""

from typing import Any

from numba import types

from gstream_kernels.compiler.simd import Typed, has_avx512, typed


@typed
def has_many_registers(_: Any) -> Typed:
    """Whether they hold 32 sets of lanes, and not 8. It is a constant, so the other branch costs nothing."""
    return types.boolean(), lambda context, *_: context.get_constant(types.boolean, has_avx512(context))
