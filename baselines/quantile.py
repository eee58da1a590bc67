"""A network that predicts quantiles of the event time."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from cipot_torch import adapters, functional

from .interface import Sample
from .network import Network

# Neighbouring quantiles that are not this far apart cost this much for each unit of time.
MARGIN, CROSSING = 0.1, 10.0


class CQRNN(Network):
    """Quantile regression at nine levels, on unscaled time (Pearce and others, 2022)."""

    def __init__(self, train: Sample) -> None:
        super().__init__(train, 9)
        self.levels = torch.arange(1, 10, dtype=torch.float64) / 10
        self.far = 1.2 * train.duration.max().item()

    def loss(self, x: Tensor, event: Tensor, duration: Tensor) -> Tensor:
        """Pinball loss, with part of a censored subject's weight moved to a time far away.

        It is piecewise linear in the output, so its slopes are worked out without autograd.
        """
        predicted = self.output(x)
        with torch.no_grad():
            levels, time = self.levels.to(predicted), duration.to(predicted)[:, None]
            error, rest = time - predicted, self.far - predicted
            reached = levels[error.abs().argmin(1, keepdim=True)]
            moved = (1 - (levels - reached) / (1 - reached)) * (
                ~event[:, None] & (levels >= reached)
            )
            near = (1 - moved) * (levels - (error < 0).to(error))
            far = moved * (levels - (rest < 0).to(error))
            crossed = (predicted.diff() < MARGIN) * (CROSSING / (len(levels) - 1))
            slopes = pad(crossed, (0, 1)) - pad(crossed, (1, 0)) - near - far
            constant = (near * time + far * self.far).sum() + MARGIN * crossed.sum()
        return ((slopes * predicted).sum() + constant) / len(x)

    def predict_survival(self, x: Tensor) -> tuple[Tensor, Tensor]:
        times = functional.make_monotonic(self.net(x).clamp(min=0), "rearrange", increasing=True)
        return adapters.from_quantiles(times, self.levels)
