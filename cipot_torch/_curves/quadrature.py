"""The area under continuous curves, by Gauss's rule with two nodes, which is exact for a cubic."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._support.tensors import wide

_PANELS = 128  # at least so many on the grid, since a map bends a curve between its points
_TAIL_PANELS = 48


def nodes_for(points: int) -> int:
    return 2 * (points * -(-_PANELS // points) + _TAIL_PANELS)


def area_under(
    curve: Callable[[Tensor], Tensor], times: Tensor, up_to: Tensor, end: Tensor
) -> Tensor:
    """[N, M], from 0 to `up_to` [N or 1, M]. Each curve stays at 0 from its `end` [N, 1] on."""
    dtype, pieces = wide(times.device), -(-_PANELS // times.shape[1])
    times, up_to = times.to(dtype), up_to.to(dtype)[..., None]
    starts = pad(times[:, :-1], (1, 0))[..., None]
    shares = torch.arange(pieces, dtype=dtype, device=times.device) / pieces
    edges = torch.cat(
        [(starts + shares * (times[..., None] - starts)).flatten(1), times[:, -1:]], 1
    )
    last = times[:, None, -1:]
    span = (up_to.minimum(end.to(dtype)[..., None]) - last).clamp(min=0)
    steps = torch.arange(_TAIL_PANELS + 1, dtype=dtype, device=times.device) / _TAIL_PANELS
    return _over(curve, edges[:, None].minimum(up_to)) + _over(curve, last + span * steps)


def _over(curve: Callable[[Tensor], Tensor], edges: Tensor) -> Tensor:
    """For `edges` [N or 1, M, panels + 1]."""
    half = (edges[..., 1:] - edges[..., :-1]) / 2
    middle, offset = edges[..., :-1] + half, half / 3**0.5
    nodes = torch.stack([middle - offset, middle + offset], -1)
    values = curve(nodes.flatten(1)).unflatten(1, nodes.shape[1:])
    return (values.sum(-1) * half).sum(-1)
