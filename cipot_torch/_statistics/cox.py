"""Cox regression on a few covariates, with Efron's rule for ties, in float64 on the CPU."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._support.tensors import ratio, sort_floats
from .outcomes import Outcomes
from .risk_tables import risk_table

_HALVINGS = 60  # of a Newton step, at most


class RiskSets:
    """Subjects from the last to leave to the first, so that a risk set is a prefix.

    Those who have not entered yet are taken out of it. After a competing event a subject stays in,
    by the chance that it would still be observed, which makes the regression Fine and Gray's.
    """

    def __init__(self, outcomes: Outcomes) -> None:
        earlier, self.order = sort_floats(-outcomes.duration)
        self.outcomes = outcomes = outcomes.select(self.order)
        self.events = outcomes.event.nonzero()[:, 0]
        own = self.earlier = earlier[self.events]
        self.ends = torch.searchsorted(earlier, own, right=True) - 1
        _, self.tie, sizes = own.unique_consecutive(return_inverse=True, return_counts=True)
        place = torch.arange(len(own)) - (sizes.cumsum(0) - sizes)[self.tie]
        self.gone = place.double() / sizes[self.tie]  # the share of its tie that left
        self.later = torch.searchsorted(own, earlier)  # events after each subject has left
        self.weights = outcomes.weighted(torch.ones_like(earlier))[self.events]
        self.shared = (self.tie.bincount(self.weights, len(sizes)) / sizes)[self.tie]  # within ties
        if outcomes.entry is not None:
            self.entries = -outcomes.entry.masked_fill(outcomes.entry == 0, -1)
            late, self.by_entry = sort_floats(self.entries)
            self.waiting = torch.searchsorted(late, own, right=True)
        if outcomes.competing is not None:
            observed = risk_table(outcomes).censoring().before(outcomes.duration)
            self.observed = observed[self.events, None]
            self.staying = ratio(outcomes.competing.double(), observed)[:, None]

    def sums(self, terms: Tensor, efron: bool = True) -> Tensor:
        """[events, K]: over each event's risk set, of the weighted `terms` [N, K] in this order."""
        terms = self.outcomes.weighted(terms)
        total = terms.cumsum(0).index_select(0, self.ends)
        if self.outcomes.entry is not None:
            total = total - _running(terms[self.by_entry])[self.waiting]
        if self.outcomes.competing is not None:
            stayed = (terms * self.staying).cumsum(0)
            total = total + self.observed * (stayed[-1] - stayed[self.ends])
        if not efron:
            return total
        return total - self.gone[:, None] * self._within_ties(terms.index_select(0, self.events))

    def _within_ties(self, terms: Tensor) -> Tensor:
        sums = [self.tie.bincount(column).index_select(0, self.tie) for column in terms.T]
        return torch.stack(sums, 1)

    def loads(self, terms: Tensor) -> Tensor:
        """[N]: `terms` [events] @ `sums(y)` is this @ y."""
        tied = self._within_ties((terms * self.gone)[:, None])[:, 0]
        total = self.exposed(terms[:, None])[:, 0].index_add_(0, self.events, -tied)
        return self.outcomes.weighted(total)

    def exposed(self, terms: Tensor) -> Tensor:
        """[N, K]: for each subject, the sum of `terms` [events, K] over the sets that it is in."""
        ahead, later = _running(terms.flip(0)).flip(0), self.later  # the small terms come first
        total = ahead.index_select(0, later)
        if self.outcomes.entry is not None:
            total = total - ahead[torch.searchsorted(self.earlier, self.entries)]
        if self.outcomes.competing is not None:
            total = total + self.staying * _running(terms * self.observed)[later]
        return total

    def log_likelihood(self, log_hz: Tensor) -> float:
        log_hz = (log_hz - log_hz.max())[self.order].clamp(min=-700)
        at_risk = self.sums(log_hz.exp()[:, None])[:, 0]
        return float(self.weights @ log_hz[self.events] - self.shared @ at_risk.log())


def _running(terms: Tensor) -> Tensor:
    return pad(terms.cumsum(0), (0, 0, 1, 0))


class Cox(NamedTuple):
    """The log cumulative hazard at the end of follow-up is `[1, x] @ coefficients`."""

    coefficients: Tensor  # [1 + P]
    covariance: Tensor


def fit_cox(sets: RiskSets, covariates: Tensor) -> Cox | None:
    """None if the likelihood has no maximum, as when a covariate separates the outcomes."""
    centre, scale = covariates.mean(0), covariates.std(0)
    x, size = ((covariates - centre) / scale)[sets.order], covariates.shape[1]
    moments, seen = pad(x, (1, 0), value=1.0), sets.weights @ x[sets.events]
    beta, step, best = x.new_zeros(size), x.new_zeros(size), -torch.inf
    for _ in range(30):
        for _ in range(_HALVINGS):
            hazards = (x @ (beta + step)).exp()
            sums = sets.sums(hazards[:, None] * moments)
            likelihood = seen @ (beta + step) - sets.shared @ sums[:, 0].log()
            if step.abs().max() <= 1e-3 or best <= likelihood < torch.inf:
                break
            step = step / 2
        beta, best, means = beta + step, float(likelihood), sums[:, 1:] / sums[:, :1]
        loads = hazards * sets.loads(sets.shared / sums[:, 0])
        information = x.T * loads @ x - means.T * sets.shared @ means
        if not (information.isfinite().all() and torch.linalg.eigvalsh(information)[0] > 1e-7):
            return None
        step = torch.linalg.solve(information, seen - sets.shared @ means)
        if step.abs().max() < 1e-7:
            break
    else:
        return None
    # Breslow's baseline, and the delta method for its logarithm.
    sums = sets.sums((x @ beta).exp()[:, None] * moments, efron=False)
    jumps = sets.weights / sums[:, 0]
    shares = jumps / jumps.sum()
    typical = shares @ (sums[:, 1:] / sums[:, :1]) * scale + centre
    link = torch.cat([-typical[None], torch.eye(size)]) / scale
    covariance = link @ information.inverse() @ link.T
    covariance[0, 0] += shares.square().sum()
    if sets.outcomes.weight is not None or sets.outcomes.competing is not None:
        scores, by_baseline = _influences(sets, x, beta, sums)
        influence = scores @ information.inverse() @ link.T
        influence[:, 0] += by_baseline / jumps.sum()
        covariance = influence.T @ influence
    intercept = jumps.sum().log() - centre @ (beta / scale)
    if not (covariance.isfinite().all() and intercept.isfinite()):
        return None
    return Cox(torch.cat([intercept[None], beta / scale]), covariance)


def _influences(sets: RiskSets, x: Tensor, beta: Tensor, sums: Tensor) -> tuple[Tensor, Tensor]:
    """Each subject's part in the score [N, P] and in the baseline [N], for a robust variance."""
    at_risk = sums[:, :1]
    means = torch.cat([sums[:, 1:], -torch.ones_like(at_risk)], 1) / at_risk
    own = pad(x, (0, 1))  # the last column is the baseline's
    jumps = sets.weights[:, None] / at_risk
    parts = (x @ beta).exp()[:, None] * (sets.exposed(jumps * means) - own * sets.exposed(jumps))
    parts[sets.events] += own[sets.events] - means
    parts = sets.outcomes.weighted(parts)
    return parts[:, :-1], parts[:, -1]
