"""The operations of `dispatch`, for any device, with gradients, and for export."""

import torch
from torch import Tensor

from ..._tensors import ratio, rows_of, wide
from ..operands import Curves, Maps, Reading
from .interpolation import QUERY_COST, evaluate, invert
from .maps import spell_out
from .rows import read


def on_grid(curves: Curves, maps: Maps) -> Reading:
    def kernel(block: Curves, rows: slice) -> Tensor:
        return spell_out(maps.select(rows)).apply(block.values.to(block.dtype))

    return read(curves, kernel, _cost(maps))


def at_times(curves: Curves, maps: Maps | None, at: Tensor, cubic: bool, exact: bool) -> Reading:
    def kernel(block: Curves, rows: slice) -> Tensor:
        raw = evaluate(block, rows_of(at, rows), cubic)
        raw = raw if exact else raw.to(block.dtype)
        if maps is None:
            return raw.clamp(min=0)
        return spell_out(maps.select(rows)).apply_with_tail(raw)

    return read(curves, kernel, QUERY_COST * at.shape[1] + _cost(maps))


def inverse(curves: Curves, maps: Maps | None, probs: Tensor, cubic: bool) -> Reading:
    def kernel(block: Curves, rows: slice) -> Tensor:
        p = rows_of(probs, rows).to(block.dtype)
        if maps is None:
            return invert(block, p, cubic).to(block.time_dtype)
        g = spell_out(maps.select(rows))
        return (invert(block, g.invert(p), cubic) * g.tail_stretch(p)).to(block.time_dtype)

    return read(curves, kernel, QUERY_COST * probs.shape[1] + _cost(maps))


def area(curves: Curves, horizon: Tensor | None) -> Reading:
    dtype = wide(curves.device)

    def kernel(block: Curves, rows: slice) -> Tensor:
        times = block.times.to(dtype)
        zero = torch.zeros_like(times[:, :1])
        width = times.diff(prepend=zero)
        used = width if horizon is None else times.minimum(horizon).diff(prepend=zero)
        # What each segment's end point contributes; its start point contributes the rest.
        by_end = used * ratio(used, width) / 2
        by_start = used - by_end
        weights = (by_end + torch.cat([by_start[:, 1:], zero], dim=1)).to(block.dtype)
        total = by_start[:, 0] + (block.values * weights).sum(1)
        last = block.values[:, -1].to(dtype)
        return torch.stack([total, times[:, -1].expand_as(total), last], 1)

    return read(curves, kernel, 2 * curves.values.shape[1])


def check(curves: Curves) -> Reading:
    return read(curves, lambda block, rows: block.values[:, :0].to(block.dtype))


def _cost(maps: Maps | None) -> int:
    return 0 if maps is None or maps.row is None else 2 * maps.heights.shape[1]
