"""The kernels in plain, batched PyTorch. They are the specification of the other back ends."""
