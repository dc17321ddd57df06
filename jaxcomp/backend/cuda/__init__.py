"""The CUDA kernels of `cu/`, which NVRTC compiles for each rank and dtype, and one handler launches. Internal."""
