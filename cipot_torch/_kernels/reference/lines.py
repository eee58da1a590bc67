"""Sums of broken lines, by which features shift a hazard."""

import torch
from torch import Tensor

from ..._support.tensors import gather_blocks, ratio
from ..operands import Lines
from .rows import row_blocks


def broken_lines(lines: Lines) -> Tensor:
    table, knots, heights = lines
    low, high = knots[:, :-1], knots[:, 1:]
    slopes = ratio(heights[:, 1:-1] - heights[:, :-2], high - low)

    def compute(rows: slice) -> Tensor:
        values = table[rows].to(knots.dtype)
        risen = ((values[..., None].maximum(low).minimum(high) - low) * slopes).sum(2)
        return torch.where(values.isnan(), heights[:, -1], heights[:, 0] + risen).sum(1)

    return gather_blocks(compute, row_blocks(table, knots.numel()), table.shape[0])
