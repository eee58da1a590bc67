"""A batch of survival curves, and how kernels walk through it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ._tensors import eager_cpu, gather_blocks, kernel_blocks, rows_of, working


class Curves(NamedTuple):
    values: Tensor  # [N, T]
    times: Tensor  # [N, T], or [1, T] when shared
    rough: bool = False  # rounding may have left rises, or values outside [0, 1]

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the probabilities that come from these curves."""
        return working(self.values.dtype)

    @property
    def device(self) -> torch.device:
        return self.values.device

    def detach(self) -> "Curves":
        return Curves(self.values.detach(), self.times.detach(), self.rough)

    def select(self, rows: slice | Tensor) -> "Curves":
        return Curves(self.values[rows], rows_of(self.times, rows), self.rough)

    def map_rows(self, kernel: Callable[["Curves", slice], Tensor], width: int) -> Tensor:
        """Run `kernel(block, rows)` over clean blocks. It needs `width` numbers for each row."""

        def compute(part: slice) -> Tensor:
            values = self.values if len(parts) == 1 else self.values[part]
            block = Curves(mend(values) if self.rough else values, rows_of(self.times, part))
            return kernel(block, part)

        if self.rough or self.times.shape[0] != 1:
            width = max(width, self.values.shape[1])
        parts = kernel_blocks(self.values, width)
        return gather_blocks(compute, parts, self.values.shape[0])


def is_clean(values: Tensor) -> Tensor:
    """Whether every row falls, within [0, 1]. A NaN anywhere makes it false."""
    inside = (values[:, 0] <= 1).all() & (values[:, -1] >= 0).all()
    return inside & (values[:, 1:] <= values[:, :-1]).all()


def _is_clean_now(values: Tensor) -> bool:
    """`is_clean` in the fewest and cheapest eager calls."""
    count, points = values.shape
    if count == 0:
        return True
    low, high = values[:, :: max(1, points - 1)].aminmax()  # of the first and last columns
    return low.item() >= 0 and high.item() <= 1 and (points == 1 or values.diff().max().item() <= 0)


def mend(values: Tensor) -> Tensor:
    """The running minimum of each row, within [0, 1]. On a CPU, clean input comes back itself."""
    if not eager_cpu(values):
        return values.cummin(1).values.clamp(0, 1)
    if _is_clean_now(values):
        return values
    # cummin is slow, and most rows of a rough block do not need it.
    rising = (values[:, 1:] > values[:, :-1]).any(1).nonzero()[:, 0]
    return values.index_copy(0, rising, values[rising].cummin(1).values).clamp(0, 1)
