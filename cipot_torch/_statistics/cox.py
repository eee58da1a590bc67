"""Cox regression on a few covariates, with Efron's rule for ties, in float64 on the CPU.

There are N subjects, E events and P covariates x. A subject's hazard ratio is r = exp(x @ beta),
and the log partial likelihood is the sum over events of log r - log(the sum of r in its risk set).
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._support.tensors import ratio, sort_floats
from .outcomes import Outcomes, at_risk_after
from .risk_tables import risk_table

_MOST_STEPS = 30  # of Newton's method
_MOST_HALVINGS = 60  # of one step
_SAFE_STEP = 1e-3  # is taken unchecked, since rounding may hide what it gains
_CONVERGED_STEP = 1e-7
_LEAST_INFORMATION = 1e-7  # in any direction, or else the likelihood counts as flat
_LEAST_LOG_HAZARD = -700  # whose exponential is still above 0


class RiskSets:
    """Subjects from the last to leave to the first, so that a risk set is a prefix.

    Those who have not entered yet are taken out of it. After a competing event a subject stays in,
    by the chance that it would still be observed, which makes the regression Fine and Gray's.

    Attributes:
        order: [N], the caller's rows in this order.
        outcomes: in this order.
        events: [E], the positions of the events in this order.
        weights: [E], their sampling weights.
        tie_weights: [E], the mean weight of the events at the same time.
    """

    def __init__(self, outcomes: Outcomes) -> None:
        # Times are negated, so that they ascend in this order and can be searched.
        exit_keys, self.order = sort_floats(-outcomes.duration)
        outcomes = outcomes.select(self.order)
        self.outcomes = outcomes
        self.events = outcomes.event.nonzero()[:, 0]
        self.weights = outcomes.weighted(torch.ones_like(exit_keys))[self.events]
        event_keys = exit_keys[self.events]
        self._last_in_set = torch.searchsorted(exit_keys, event_keys, right=True) - 1  # [E]
        self._events_after_exit = torch.searchsorted(event_keys, exit_keys)  # [N]

        # By Efron's rule, the k-th of d tied events finds that k / d of each has already left.
        _, self._tie, tie_sizes = event_keys.unique_consecutive(
            return_inverse=True, return_counts=True
        )
        tie_starts = tie_sizes.cumsum(0) - tie_sizes
        place_in_tie = torch.arange(len(event_keys)) - tie_starts[self._tie]
        self._share_gone = place_in_tie.double() / tie_sizes[self._tie]  # [E]
        self.tie_weights = (self._tie.bincount(self.weights, len(tie_sizes)) / tie_sizes)[self._tie]

        if outcomes.entry is not None:
            entry_keys = -at_risk_after(outcomes.entry)
            ordered_entry_keys, self._entry_order = sort_floats(entry_keys)
            self._not_entered = torch.searchsorted(
                ordered_entry_keys, event_keys, right=True
            )  # [E]
            self._events_after_entry = torch.searchsorted(event_keys, entry_keys)  # [N]
        if outcomes.competing is not None:
            # With G the chance of being observed, it stays by G(the event's time) / G(its exit).
            observed = risk_table(outcomes).censoring().before(outcomes.duration)
            self._observed_at_event = observed[self.events, None]  # [E, 1]
            self._staying = ratio(outcomes.competing.double(), observed)[:, None]  # [N, 1]

    def sums(self, terms: Tensor, efron: bool = True) -> Tensor:
        """[E, K]: over each event's risk set, of the weighted `terms` [N, K] in this order.

        Without `efron`, tied events all stay in the set, which is Breslow's rule.
        """
        terms = self.outcomes.weighted(terms)
        total = terms.cumsum(0).index_select(0, self._last_in_set)
        if self.outcomes.entry is not None:
            total = total - _prefix_sums(terms[self._entry_order])[self._not_entered]
        if self.outcomes.competing is not None:
            stayed = (terms * self._staying).cumsum(0)
            total = total + self._observed_at_event * (stayed[-1] - stayed[self._last_in_set])
        if not efron:
            return total
        tied = self._sums_within_ties(terms.index_select(0, self.events))
        return total - self._share_gone[:, None] * tied

    def transposed_sums(self, terms: Tensor) -> Tensor:
        """[N] for `terms` [E]: the vector v for which `v @ y` is `terms @ sums(y)`, for any y."""
        tied = self._sums_within_ties((terms * self._share_gone)[:, None])[:, 0]
        total = self.sums_while_at_risk(terms[:, None])[:, 0].index_add_(0, self.events, -tied)
        return self.outcomes.weighted(total)

    def sums_while_at_risk(self, terms: Tensor) -> Tensor:
        """[N, K]: for each subject, the sum of `terms` [E, K] over the sets that it is in."""
        from_the_start = _prefix_sums(terms.flip(0)).flip(0)  # the small terms come first
        total = from_the_start.index_select(0, self._events_after_exit)
        if self.outcomes.entry is not None:
            total = total - from_the_start[self._events_after_entry]
        if self.outcomes.competing is not None:
            after_exit = _prefix_sums(terms * self._observed_at_event)[self._events_after_exit]
            total = total + self._staying * after_exit
        return total

    def log_likelihood(self, log_hz: Tensor) -> float:
        """The log partial likelihood of the log hazards [N], which are in the caller's order."""
        log_hz = (log_hz - log_hz.max())[self.order].clamp(min=_LEAST_LOG_HAZARD)
        at_risk = self.sums(log_hz.exp()[:, None])[:, 0]
        return float(self.weights @ log_hz[self.events] - self.tie_weights @ at_risk.log())

    def _sums_within_ties(self, terms: Tensor) -> Tensor:
        """[E, K]: of `terms` [E, K], over the events at each event's time."""
        sums = [self._tie.bincount(column).index_select(0, self._tie) for column in terms.T]
        return torch.stack(sums, 1)


def _prefix_sums(terms: Tensor) -> Tensor:
    """[N + 1, K] for [N, K]: row i is the sum of the first i rows."""
    return pad(terms.cumsum(0), (0, 0, 1, 0))


class Cox(NamedTuple):
    """The log cumulative hazard at the end of follow-up is `[1, x] @ coefficients`."""

    coefficients: Tensor  # [1 + P]
    covariance: Tensor  # [1 + P, 1 + P]


def fit_cox(sets: RiskSets, covariates: Tensor) -> Cox | None:
    """Regress on `covariates` [N, P], in the caller's order. The intercept is Breslow's baseline.

    The covariance is the inverse information, with the delta method for the baseline's logarithm.
    With weights or competing events the likelihood is no true one, so it is the sandwich estimate.
    The result is None if the likelihood has no maximum, as when a covariate separates the outcomes.
    """
    centre = covariates.mean(0)
    scale = covariates.std(0)
    x = ((covariates - centre) / scale)[sets.order]
    maximum = _maximise_likelihood(sets, x)
    if maximum is None:
        return None
    beta, information = maximum

    sums = sets.sums((x @ beta).exp()[:, None] * _with_ones(x), efron=False)
    jumps = sets.weights / sums[:, 0]
    baseline = jumps.sum()
    intercept = baseline.log() - centre @ (beta / scale)

    # The Jacobian [1 + P, P] of the coefficients, in the covariates' own units, by beta.
    jump_shares = jumps / baseline
    mean_at_risk = jump_shares @ (sums[:, 1:] / sums[:, :1]) * scale + centre
    jacobian = torch.cat([-mean_at_risk[None], torch.eye(len(beta))]) / scale
    if sets.outcomes.weight is None and sets.outcomes.competing is None:
        covariance = jacobian @ information.inverse() @ jacobian.T
        covariance[0, 0] += jump_shares.square().sum()
    else:
        on_score, on_baseline = _influences(sets, x, beta, sums)
        influence = on_score @ information.inverse() @ jacobian.T
        influence[:, 0] += on_baseline / baseline
        covariance = influence.T @ influence
    if not (covariance.isfinite().all() and intercept.isfinite()):
        return None
    return Cox(torch.cat([intercept[None], beta / scale]), covariance)


def _with_ones(x: Tensor) -> Tensor:
    """[N, 1 + P], so that one call of `RiskSets.sums` gives the sums of r and of r x."""
    return pad(x, (1, 0), value=1.0)


def _maximise_likelihood(sets: RiskSets, x: Tensor) -> tuple[Tensor, Tensor] | None:
    """beta [P] and the information [P, P] there, by Newton's method with halved steps."""
    ones_and_x = _with_ones(x)
    sum_at_events = sets.weights @ x[sets.events]
    beta = x.new_zeros(x.shape[1])
    step = torch.zeros_like(beta)
    best_likelihood = -torch.inf
    for _ in range(_MOST_STEPS):
        for _ in range(_MOST_HALVINGS):
            hazards = (x @ (beta + step)).exp()
            sums = sets.sums(hazards[:, None] * ones_and_x)
            likelihood = sum_at_events @ (beta + step) - sets.tie_weights @ sums[:, 0].log()
            if step.abs().max() <= _SAFE_STEP or best_likelihood <= likelihood < torch.inf:
                break
            step = step / 2
        beta = beta + step
        best_likelihood = float(likelihood)

        # The information sums the covariance of x in each risk set: E[x x'] - E[x] E[x]'.
        means = sums[:, 1:] / sums[:, :1]
        expected_events = hazards * sets.transposed_sums(sets.tie_weights / sums[:, 0])
        information = (x.T * expected_events) @ x - (means.T * sets.tie_weights) @ means
        if not information.isfinite().all():
            return None
        if not torch.linalg.eigvalsh(information)[0] > _LEAST_INFORMATION:
            return None
        score = sum_at_events - sets.tie_weights @ means
        step = torch.linalg.solve(information, score)
        if step.abs().max() < _CONVERGED_STEP:
            return beta, information
    return None


def _influences(sets: RiskSets, x: Tensor, beta: Tensor, sums: Tensor) -> tuple[Tensor, Tensor]:
    """Each subject's part in the score [N, P] and in the baseline [N], for a robust variance.

    With M its events less those expected, these are the integrals of (x - the risk set's mean) dM
    and of dM / (the risk set's sum of r). `sums` [E, 1 + P] are those of r and r x in each set.
    """
    at_risk = sums[:, :1]
    # The baseline rides along as a last column, whose x is 0 and whose mean is -1 / at_risk.
    means = torch.cat([sums[:, 1:], -torch.ones_like(at_risk)], 1) / at_risk
    columns = pad(x, (0, 1))
    jumps = sets.weights[:, None] / at_risk
    expected = sets.sums_while_at_risk(jumps * means) - columns * sets.sums_while_at_risk(jumps)
    residuals = (x @ beta).exp()[:, None] * expected
    residuals[sets.events] += columns[sets.events] - means
    residuals = sets.outcomes.weighted(residuals)
    return residuals[:, :-1], residuals[:, -1]
