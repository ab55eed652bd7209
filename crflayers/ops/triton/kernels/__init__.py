"""Triton kernels. No two programs write the same address, and none uses atomics, so every result is
deterministic. Sizes are run-time values, and offsets are 64-bit."""
