"""The public edge: every argument is converted and checked here, and kernels trust the result."""
