"""A network that predicts quantiles of the event time."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from cipot_torch import adapters, functional

from .interface import Sample
from .network import Network


class CQRNN(Network):
    """Censored quantile regression at nine levels (Pearce and others, 2022)."""

    def __init__(self, train: Sample) -> None:
        super().__init__(train, 9)
        self.levels = torch.arange(1, 10, dtype=torch.float64) / 10
        self.unit = train.duration.mean().item()
        self.far = 1.2 * train.duration.max().item() / self.unit

    def loss(self, x: Tensor, event: Tensor, duration: Tensor) -> Tensor:
        """Pinball loss, with part of a censored subject's weight moved to a time far away."""
        predicted = softplus(self.net(x))
        levels, time = self.levels.to(predicted), (duration / self.unit).to(predicted)[:, None]
        reached = levels[(predicted.detach() - time).abs().argmin(1, keepdim=True)]
        kept = torch.where(
            event[:, None] | (levels < reached), 1, (levels - reached) / (1 - reached)
        )

        def pinball(error: Tensor) -> Tensor:
            return error * (levels - (error < 0).to(error))

        return (
            kept * pinball(time - predicted) + (1 - kept) * pinball(self.far - predicted)
        ).mean()

    def predict_survival(self, x: Tensor) -> tuple[Tensor, Tensor]:
        times = functional.make_monotonic(softplus(self.net(x)), "rearrange", increasing=True)
        return adapters.from_quantiles(times * self.unit, self.levels)
