"""Fused kernels for GPU tensors, compiled by Triton. Imported on first use."""
