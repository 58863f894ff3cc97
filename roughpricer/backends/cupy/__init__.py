"""The GPU backend: CUDA kernels around cuFFT, run through CuPy."""
