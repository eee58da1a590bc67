"""A network that predicts quantiles of the event time."""

import torch
from torch import Tensor

from cipot_torch import adapters, functional

from .interface import Sample
from .network import Network

# Neighbouring quantiles that are not this far apart cost this much for each unit of time.
MARGIN = 0.1
CROSSING = 10.0
LEVELS = 9


class CQRNN(Network):
    """Quantile regression at nine levels, on unscaled time (Pearce and others, 2022)."""

    def __init__(self, train: Sample) -> None:
        super().__init__(train, LEVELS)
        self.levels = torch.arange(1, LEVELS + 1, dtype=torch.float64) / (LEVELS + 1)
        self.far = 1.2 * train.duration.max().item()

    def loss(self, x: Tensor, event: Tensor, duration: Tensor) -> Tensor:
        """Pinball loss, with part of a censored subject's weight moved to a time far away."""
        predicted = self.net(x)  # [N, LEVELS]
        levels = self.levels.to(predicted)
        error = duration.to(predicted)[:, None] - predicted
        reached = levels[error.abs().argmin(1, keepdim=True)]  # the level at which follow-up ends
        unobserved = ~event[:, None] & (levels >= reached)
        kept = torch.where(unobserved, (levels - reached) / (1 - reached), 1)
        near = kept * _pinball(error, levels)
        far = (1 - kept) * _pinball(self.far - predicted, levels)
        crossing = (MARGIN - predicted.diff()).relu().mean()
        return (near + far).sum(1).mean() + CROSSING * crossing

    def predict_survival(self, x: Tensor) -> tuple[Tensor, Tensor]:
        times = functional.make_monotonic(self.net(x).clamp(min=0), "rearrange", increasing=True)
        return adapters.from_quantiles(times, self.levels)


def _pinball(error: Tensor, levels: Tensor) -> Tensor:
    return error * (levels - (error < 0).to(error))
