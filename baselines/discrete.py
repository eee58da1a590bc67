"""Networks that predict the chance of each time bin."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from cipot_torch import adapters

from .interface import Sample
from .network import Network


class Discrete(Network):
    """About sqrt(events) bins with equal numbers of events. Bin k ends at `cuts[k]`."""

    def __init__(self, train: Sample) -> None:
        observed = train.duration[train.event]
        levels = torch.linspace(0, 1, math.ceil(len(observed) ** 0.5) + 1, dtype=observed.dtype)
        cuts = observed.quantile(levels[1:]).unique()
        super().__init__(train, len(cuts))
        self.cuts = cuts

    def log_pmf(self, x: Tensor) -> Tensor:
        """The log chance of each bin, [N, bins]."""
        raise NotImplementedError

    def bins(self, event: Tensor, duration: Tensor, count: int) -> Tensor:
        """An event's bin, and the first bin that is still open to a censored subject."""
        cuts = self.cuts.to(duration)
        duration = duration.contiguous()
        event_bin = torch.searchsorted(cuts, duration)
        first_open = torch.searchsorted(cuts, duration, right=True)
        return torch.where(event, event_bin, first_open).clamp(max=count - 1)

    def likelihood_loss(self, log_pmf: Tensor, event: Tensor, bins: Tensor) -> Tensor:
        """Minus the mean log chance of the bins in which each subject's event may lie."""
        offset = torch.arange(log_pmf.shape[1], device=bins.device) - bins[:, None]
        possible = (offset == 0) | ((offset > 0) & ~event[:, None])
        return -log_pmf.masked_fill(~possible, -torch.inf).logsumexp(1).mean()

    def predict_survival(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return adapters.from_pmf(self.log_pmf(x), self.cuts, logits=True)


class MTLR(Discrete):
    """N-MTLR (Fotso, 2018). One more bin holds the time after the last cut."""

    def log_pmf(self, x: Tensor) -> Tensor:
        return pad(self.net(x).flip(1).cumsum(1).flip(1), (0, 1)).log_softmax(1)

    def loss(self, x: Tensor, event: Tensor, duration: Tensor) -> Tensor:
        bins = self.bins(event, duration, len(self.cuts) + 1)
        return self.likelihood_loss(self.log_pmf(x), event, bins)


class DeepHit(Discrete):
    """DeepHit (Lee and others, 2018). One more bin holds the time after the last cut."""

    alpha = 0.2  # the likelihood's share of the loss
    sigma = 0.1  # the ranking's scale
    patience = 10

    def log_pmf(self, x: Tensor) -> Tensor:
        return pad(self.net(x), (0, 1)).log_softmax(1)

    def loss(self, x: Tensor, event: Tensor, duration: Tensor) -> Tensor:
        log_pmf = self.log_pmf(x)
        bins = self.bins(event, duration, log_pmf.shape[1])
        # For each bin, sum exp(F / sigma) over those who outlive it: no matrix of pairs is needed.
        risk = (log_pmf.exp().cumsum(1) / self.sigma).exp()
        outlives = bins[:, None] > torch.arange(log_pmf.shape[1], device=bins.device)
        pairs = (risk * outlives).sum(0)[bins] / risk.gather(1, bins[:, None])[:, 0]
        ranking = (pairs * event).sum() / len(x) ** 2
        return self.alpha * self.likelihood_loss(log_pmf, event, bins) + (1 - self.alpha) * ranking


class ClosedDeepHit(DeepHit):
    """With no bin after the last cut, so its curves end at 0. Users bring such models."""

    def log_pmf(self, x: Tensor) -> Tensor:
        return self.net(x).log_softmax(1)
