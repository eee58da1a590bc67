"""KSP, a map with three parameters fitted to a Kolmogorov-Smirnov gap (Park and others, 2025)."""

import math

import numpy as np
import torch
from numpy import ndarray as Array

from cipot_torch._calibrators import cipot
from cipot_torch._calibrators.base import Calibrator, PerSubject
from cipot_torch._calibrators.conformal_set import Rows, Subjects
from cipot_torch._curves.predictions import Predictions
from cipot_torch._inputs.checks import Checks
from cipot_torch._state.fits import MapFit
from cipot_torch._statistics.outcomes import Outcomes

PATIENCE = 100
MOST_STEPS = 10_000


class KSP(Calibrator):
    """Maps F = 1 - S to sigmoid(a * logit(F) + b) ** c.

    The fitted map is tabulated finely, so that it is applied and scored by the same code as CiPOT.
    """

    def _to_keep(
        self, raw: Predictions, outcomes: Outcomes, per_subject: PerSubject, checks: Checks
    ) -> Rows:
        return Rows(cipot.scores(raw, outcomes, self._resolution, checks), {})

    def _fit_maps(self, subjects: Subjects) -> MapFit:
        ordered, order = subjects.scores.high.clamp(1e-12, 1 - 1e-12).sort()
        kept = _minimise(-ordered.logit().numpy(), subjects.scores.event[order].numpy())
        table = torch.linspace(-16, 16, 3201, dtype=torch.float64)
        zero, one = table.new_zeros(1), table.new_ones(1)
        knots = torch.cat([zero, table.sigmoid(), one])
        heights = torch.cat([zero, torch.from_numpy(mapped(-table.numpy(), kept)[0]), one])
        return MapFit(knots=knots, heights=heights)


def _minimise(logits: Array, event: Array) -> Array:
    """log a, b and log c, by Adam at the rate 0.05. NumPy's steps cost an eighth of autograd's."""
    parameters, first, second = np.zeros((3, 3))
    best, best_step, kept = math.inf, 0, parameters
    for step in range(1, MOST_STEPS + 1):
        scores, slopes = mapped(logits, parameters)
        gap, by_score = largest_gap(scores, event)
        if gap < best:
            best, best_step, kept = gap, step, parameters
        elif step - best_step >= PATIENCE:
            break
        gradient = slopes @ by_score
        first, second = 0.9 * first + 0.1 * gradient, 0.999 * second + 0.001 * gradient**2
        size = np.sqrt(second / (1 - 0.999**step)) + 1e-8
        parameters = parameters - 0.05 * first / (1 - 0.9**step) / size
    return kept


def mapped(failure_logits: Array, parameters: Array) -> tuple[Array, Array]:
    """Survival probabilities [N], and their derivatives [3, N]."""
    a, b, c = math.exp(parameters[0]), parameters[1], math.exp(parameters[2])
    z = a * failure_logits + b
    small = np.exp(-np.abs(z))
    log_failure = c * (np.minimum(z, 0) - np.log1p(small))
    failure = np.exp(log_failure)
    by_z = -c * failure * np.where(z < 0, 1, small) / (1 + small)
    return -np.expm1(log_failure), np.stack([by_z * (z - b), by_z, -failure * log_failure])


def largest_gap(scores: Array, event: Array) -> tuple[float, Array]:
    """Between the blurred distribution of ascending `scores` and the uniform; and its gradient."""
    count, scores = len(scores), np.maximum(scores, 1e-100)
    own = ~event / scores
    density = np.append(np.cumsum(own[:0:-1])[::-1], 0)
    above = (np.arange(1, count + 1) + scores * density) / count - scores
    both = np.concatenate([above, above - event / count])
    worst = int(np.abs(both).argmax())
    at, gradient = worst % count, np.zeros(count)
    gradient[at] = density[at] / count - 1
    gradient[at + 1 :] = -scores[at] / count * own[at + 1 :] ** 2
    return abs(both[worst]), np.sign(both[worst]) * gradient
