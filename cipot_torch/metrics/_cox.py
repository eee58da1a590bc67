"""Cox regression on a few covariates, with Efron's rule for ties, in float64 on the CPU."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._outcomes import Outcomes
from .._tensors import sort_floats


class RiskSets:
    """Subjects from the last to leave to the first, so that a risk set is a prefix."""

    def __init__(self, outcomes: Outcomes) -> None:
        earlier, self.order = sort_floats(-outcomes.duration)
        self.events = outcomes.event[self.order].nonzero()[:, 0]
        own = earlier[self.events]
        self.ends = torch.searchsorted(earlier, own, right=True) - 1
        _, self.tie, sizes = own.unique_consecutive(return_inverse=True, return_counts=True)
        place = torch.arange(len(own)) - (sizes.cumsum(0) - sizes)[self.tie]
        self.gone = (place.double() / sizes[self.tie])[
            :, None
        ]  # the share of its tie that has left

    def sums(self, terms: Tensor, efron: bool = True) -> Tensor:
        """[events, K]: over each event's risk set, of `terms` [N, K] in this order."""
        total = terms.cumsum(0)[self.ends]
        if not efron:
            return total
        tied = torch.zeros_like(total).index_add_(0, self.tie, terms[self.events])
        return total - self.gone * tied[self.tie]

    def log_likelihood(self, log_hz: Tensor) -> float:
        log_hz = (log_hz - log_hz.max())[self.order].clamp(min=-700)
        return float(log_hz[self.events].sum() - self.sums(log_hz.exp()[:, None]).log().sum())


class Cox(NamedTuple):
    """The log cumulative hazard at the end of follow-up is `[1, x] @ coefficients`."""

    coefficients: Tensor  # [1 + P]
    covariance: Tensor


def fit_cox(sets: RiskSets, covariates: Tensor) -> Cox | None:
    """None if the likelihood has no maximum, as when a covariate separates the outcomes."""
    centre, scale = covariates.mean(0), covariates.std(0)
    standard = (covariates - centre) / scale
    x, size = standard[sets.order], covariates.shape[1]
    moments = torch.cat([torch.ones_like(x[:, :1]), x, (x[:, None] * x[..., None]).flatten(1)], 1)
    beta = x.new_zeros(size)
    for _ in range(30):
        sums = sets.sums((x @ beta).exp()[:, None] * moments)
        means, squares = (sums[:, 1:] / sums[:, :1]).split([size, size * size], 1)
        information = squares.sum(0).view(size, size) - means.T @ means
        if not (information.isfinite().all() and torch.linalg.eigvalsh(information)[0] > 1e-7):
            return None
        step = torch.linalg.solve(information, (x[sets.events] - means).sum(0))
        if step.abs().max() < 1e-7:
            break
        start = sets.log_likelihood(standard @ beta)
        while (
            step.abs().max() > 1e-3 and not sets.log_likelihood(standard @ (beta + step)) >= start
        ):
            step = step / 2
        beta = beta + step
    else:
        return None
    # Breslow's baseline, and the delta method for its logarithm.
    sums = sets.sums((x @ beta).exp()[:, None] * moments[:, : 1 + size], efron=False)
    jumps = 1 / sums[:, 0]
    shares = jumps / jumps.sum()
    typical = shares @ (sums[:, 1:] / sums[:, :1]) * scale + centre
    link = torch.cat([-typical[None], torch.eye(size)]) / scale
    covariance = link @ information.inverse() @ link.T
    covariance[0, 0] += shares.square().sum()
    intercept = jumps.sum().log() - centre @ (beta / scale)
    if not (covariance.isfinite().all() and intercept.isfinite()):
        return None
    return Cox(torch.cat([intercept[None], beta / scale]), covariance)
