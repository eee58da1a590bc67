"""What `update` keeps of a curve, since the bins of time are not known until `compute`."""

import torch
from torch import Tensor

from ..._kernels import Curves

POINTS = 32  # each is a time and a value


def sketch(curves: Curves) -> Tensor:
    """[N, 2, POINTS]. A short grid is kept whole, and a long one most closely at its start."""
    last, place = curves.values.shape[1] - 1, torch.arange(POINTS, device=curves.device)
    spare = max(0, last + 1 - POINTS)
    columns = (place + spare * place * (place + 8) // ((POINTS - 1) * (POINTS + 7))).clamp(max=last)
    values = curves.values[:, columns]
    dtype = curves.time_dtype
    return torch.stack([curves.times[:, columns].to(dtype).expand_as(values), values.to(dtype)], 1)


def curves_of(sketches: Tensor) -> Curves:
    times = sketches[:, 0]
    return Curves(
        sketches[:, 1], times[:1] if torch.equal(times, times[:1].expand_as(times)) else times
    )
