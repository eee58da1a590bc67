"""The area under continuous curves, by Gauss's rule with two nodes, which is exact for a cubic."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._support.tensors import wide

_PANELS = 128  # at least so many on the grid, since a map bends a curve between its points
_TAIL_PANELS = 48  # past the grid
_NODES_PER_PANEL = 2


def nodes_for(points: int) -> int:
    """At how many times one area reads a curve whose grid has so many points."""
    return _NODES_PER_PANEL * (points * _panels_per_step(points) + _TAIL_PANELS)


def area_under(
    curve: Callable[[Tensor], Tensor], times: Tensor, up_to: Tensor, end: Tensor
) -> Tensor:
    """[N, M], from 0 to `up_to` [N or 1, M]. Each curve stays at 0 from its `end` [N, 1] on.

    `curve` gives values [N, Q] at times [N or 1, Q]. Each step of its grid `times` [N or 1, T] is
    cut into equal panels, and so is the tail. Panels past `up_to` shrink to nothing.
    """
    dtype = wide(times.device)
    times = times.to(dtype)
    up_to = up_to.to(dtype)[..., None]

    panels = _panels_per_step(times.shape[1])
    step_starts = pad(times[:, :-1], (1, 0))[..., None]
    step_shares = torch.arange(panels, dtype=dtype, device=times.device) / panels
    panel_starts = step_starts + step_shares * (times[..., None] - step_starts)
    grid_edges = torch.cat([panel_starts.flatten(1), times[:, -1:]], 1)

    tail_start = times[:, None, -1:]
    tail_length = (up_to.minimum(end.to(dtype)[..., None]) - tail_start).clamp(min=0)
    tail_shares = torch.arange(_TAIL_PANELS + 1, dtype=dtype, device=times.device) / _TAIL_PANELS

    on_grid = _gauss(curve, grid_edges[:, None].minimum(up_to))
    in_tail = _gauss(curve, tail_start + tail_length * tail_shares)
    return on_grid + in_tail


def _panels_per_step(points: int) -> int:
    """The fewest that give `_PANELS` in all. It rounds up in integers, which a trace can follow."""
    return (_PANELS + points - 1) // points


def _gauss(curve: Callable[[Tensor], Tensor], edges: Tensor) -> Tensor:
    """[N, M] areas over the panels between `edges` [N or 1, M, panels + 1].

    A panel with middle m and half width h has h (f(m - h / sqrt 3) + f(m + h / sqrt 3)).
    """
    half_width = (edges[..., 1:] - edges[..., :-1]) / 2
    middle = edges[..., :-1] + half_width
    offset = half_width / math.sqrt(3)
    nodes = torch.stack([middle - offset, middle + offset], -1)
    values = curve(nodes.flatten(1)).unflatten(1, nodes.shape[1:])
    return (values.sum(-1) * half_width).sum(-1)
