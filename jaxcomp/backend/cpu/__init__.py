"""Runs the C++ kernels of `cpp/` in place of their JAX definitions, on a CPU. Internal."""
