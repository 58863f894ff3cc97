"""The fast CPU backend: SIMD kernels, written as LLVM instructions and compiled by Numba."""
