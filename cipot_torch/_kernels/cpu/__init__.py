"""Fused kernels for CPU tensors, compiled by Numba. Imported on first use."""
