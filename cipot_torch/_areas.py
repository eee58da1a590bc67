"""Restricted mean survival times: areas under straight lines through the points, and the tail."""

import torch
from torch import Tensor

from ._curves import Curves
from ._tensors import ratio, wide


def area_on_grid(curves: Curves, horizon: Tensor | None = None) -> Tensor:
    """[N, 3]: the area up to the last point or `horizon`, and that point's time and value."""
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
        area = by_start[:, 0] + (block.values * weights).sum(1)
        return torch.stack([area, times[:, -1].expand_as(area), block.values[:, -1].to(dtype)], 1)

    return curves.map_rows(kernel, curves.values.shape[1])


def restricted_mean(on_grid: Tensor, horizon: Tensor) -> Tensor:
    """[N]: the result of `area_on_grid`, with the tail's area up to `horizon` added."""
    area, time, value = on_grid.unbind(1)
    lifetime = torch.where(value < 1, ratio(time * value, 1 - value), torch.inf)
    span = (horizon - time).clamp(min=0).minimum(lifetime)
    return area + span * (value - ratio((1 - value) * span, 2 * time))
