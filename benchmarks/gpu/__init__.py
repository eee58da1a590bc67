"""The GPU kernels: counted from their compiled code, or checked and timed on a GPU."""
