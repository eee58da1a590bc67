"""Walk through the rows of a batch in blocks, checking and mending them."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._tensors import blocks, eager_cpu, gather_blocks, tracks_grad
from ..operands import TOLERANCE, Curves, Reading

# An accelerator's blocks are this many times a CPU's: few launches, yet under 512 MB.
_LARGER = 8


def row_blocks(rows: Tensor, width: int) -> list[slice]:
    """Slices over `rows`, which cost `width` numbers each. Tracers and autograd get one slice."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or tracks_grad(rows):
        return [slice(None)]
    return blocks(rows.shape[0], width, 1 if rows.is_cpu else _LARGER)


def read(curves: Curves, kernel: Callable[[Curves, slice], Tensor], width: int = 0) -> Reading:
    """Run `kernel(block, rows)` over mended blocks. It needs `width` numbers for each row."""
    verdicts = []

    def compute(part: slice) -> Tensor:
        block = curves.select(part)
        mended = mend(block.values)
        if curves.verify and mended is not block.values:
            verdicts.append(((block.values - mended).abs() <= TOLERANCE[mended.dtype]).all())
        return kernel(Curves(mended, block.times), part)

    parts = row_blocks(curves.values, max(width, curves.values.shape[1]))
    values = gather_blocks(compute, parts, curves.values.shape[0])
    return Reading(values, torch.stack(verdicts).all() if verdicts else True)


def mend(values: Tensor) -> Tensor:
    """The running minimum of each row, within [0, 1]. On a CPU, clean input comes back itself."""
    if not eager_cpu(values):
        return values.cummin(1).values.clamp(0, 1)
    # cummin is slow, and most rows do not need it.
    clean = (values[:, 1:] <= values[:, :-1]).all(1) & (values[:, 0] <= 1) & (values[:, -1] >= 0)
    if clean.all():
        return values
    rough = (~clean).nonzero()[:, 0]
    return values.index_copy(0, rough, values[rough].cummin(1).values.clamp(0, 1))


def is_grid(times: Tensor) -> Tensor | bool:
    """Whether every row of `times` [N, T] is finite, and never falls from 0 on."""
    verdicts = []
    for part in row_blocks(times, times.shape[1]):
        block = times[part]
        ends = (block[:, 0] >= 0) & (block[:, -1] < torch.inf)
        verdicts.append(ends.all() & (block[:, 1:] >= block[:, :-1]).all())
    return verdicts[0] if len(verdicts) == 1 else torch.stack(verdicts).all()
