"""Turning kernels into machine code, keeping that on disk, and loading it without numba."""
