"""numba and LLVM: how kernels are compiled and cached, and explicit SIMD."""

from gstream_kernels.compiler.progress import announce_compiling

announce_compiling()
