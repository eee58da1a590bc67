"""What `update` keeps of a curve, since the bins of time are not known until `compute`."""

from functools import lru_cache

import torch
from torch import Tensor

from ..._kernels import Curves
from ..._tensors import allocate

POINTS = 32  # each is a time and a value


def sketch(curves: Curves) -> Tensor:
    """[N, 2, POINTS]. A short grid is kept whole, and a long one most closely at its start."""
    values, times, _ = curves
    points, dtype = values.shape[1], curves.time_dtype
    if torch.compiler.is_compiling():
        columns = _columns.__wrapped__(points, curves.device)
        parts = times[:, columns].expand(values.shape[0], -1), values[:, columns]
        return torch.stack([part.to(dtype) for part in parts], 1)
    columns, found = (
        _columns(points, curves.device),
        allocate((len(values), 2, POINTS), dtype, curves.device),
    )
    for side, table in zip(found.unbind(1), (times.expand_as(values), values)):
        if table.dtype == dtype:
            torch.gather(table, 1, columns.expand_as(side), out=side)
        else:
            side.copy_(table.gather(1, columns.expand_as(side)))
    return found


@lru_cache(64)
def _columns(points: int, device: torch.device) -> Tensor:
    place, spare = torch.arange(POINTS, device=device), max(0, points - POINTS)
    return (place + spare * place * (place + 8) // ((POINTS - 1) * (POINTS + 7))).clamp(
        max=points - 1
    )


def curves_of(sketches: Tensor) -> Curves:
    times = sketches[:, 0]
    return Curves(
        sketches[:, 1], times[:1] if torch.equal(times, times[:1].expand_as(times)) else times
    )
