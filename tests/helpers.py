from typing import NamedTuple

import numpy as np
import torch


class Data(NamedTuple):
    curves: torch.Tensor
    times: torch.Tensor
    event: torch.Tensor
    duration: torch.Tensor

    def rows(self, rows):
        return Data(self.curves[rows], self.times, self.event[rows], self.duration[rows])


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def cohort(n=300, hazard=2.0, censored=True, seed=0, dtype=torch.float64, points=25):
    """Exponential subjects, and a model whose hazards are `hazard` times the truth."""
    generator = seeded(seed)
    rate = (0.5 * torch.randn(n, generator=generator, dtype=torch.float64)).exp()
    failure = torch.empty_like(rate).exponential_(generator=generator) / rate
    stop = 2.5 * torch.rand(n, generator=generator, dtype=torch.float64) if censored else failure
    times = torch.linspace(0, 3, points, dtype=torch.float64)
    curves = (-hazard * rate[:, None] * times).exp().to(dtype)
    return Data(curves, times, failure <= stop, torch.minimum(failure, stop))


def rough_curves(n, points, seed=0, per_row=False, from_zero=False):
    """Uneven grids and drops, with flat stretches."""
    generator = seeded(seed)
    drops = torch.rand(n, points, generator=generator, dtype=torch.float64) ** 3
    drops *= torch.rand(n, points, generator=generator) > 0.25
    gaps = 0.05 + torch.rand(n if per_row else 1, points, generator=generator, dtype=torch.float64)
    times = gaps.cumsum(1) - from_zero * gaps[:, :1]
    return (1 - 0.6 * drops).cumprod(1), times if per_row else times[0]


def close(found, expected, atol=1e-9, rtol=0):
    found, expected = (x.cpu() if isinstance(x, torch.Tensor) else x for x in (found, expected))
    # pandas 3 gives read-only arrays, of which torch warns.
    found, expected = (x.copy() if isinstance(x, np.ndarray) else x for x in (found, expected))
    found, expected = (torch.as_tensor(x, dtype=torch.float64) for x in (found, expected))
    torch.testing.assert_close(found, expected, atol=atol, rtol=rtol)


def assert_survival(curves):
    assert ((curves >= 0) & (curves <= 1)).all()
    assert (curves.diff() <= 0).all()
