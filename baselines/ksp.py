"""KSP, a map with three parameters fitted to a Kolmogorov-Smirnov gap (Park and others, 2025)."""

import math

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from cipot_torch._calibrators import cipot
from cipot_torch._calibrators.base import Calibrator, PerSubject
from cipot_torch._calibrators.conformal_set import Rows, Subjects
from cipot_torch._curves.predictions import Predictions
from cipot_torch._inputs.checks import Checks
from cipot_torch._state.fits import MapFit
from cipot_torch._statistics.outcomes import Outcomes

PATIENCE = 100
MOST_STEPS = 10_000
RATE = 0.05
MEAN_DECAY = 0.9  # Adam's, as are the next two
SQUARE_DECAY = 0.999
EPSILON = 1e-8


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
        parameters = _minimise(-ordered.logit().numpy(), subjects.scores.event[order].numpy())
        logits = torch.linspace(-16, 16, 3201, dtype=torch.float64)
        knots = _with_ends(logits.sigmoid())
        survival, _ = mapped(-logits.numpy(), parameters)
        heights = _with_ends(torch.from_numpy(survival))
        return MapFit(knots=knots, heights=heights)


def _with_ends(chances: Tensor) -> Tensor:
    return torch.cat([chances.new_zeros(1), chances, chances.new_ones(1)])


def _minimise(logits: Array, event: Array) -> Array:
    """log a, b and log c, by Adam. NumPy's steps cost an eighth of autograd's."""
    parameters = np.zeros(3)
    mean = np.zeros_like(parameters)
    square = np.zeros_like(parameters)
    best_parameters = parameters
    best_gap = math.inf
    best_step = 0
    for step in range(1, MOST_STEPS + 1):
        scores, slopes = mapped(logits, parameters)
        gap, by_score = largest_gap(scores, event)
        if gap < best_gap:
            best_parameters = parameters
            best_gap = gap
            best_step = step
        elif step - best_step >= PATIENCE:
            break
        gradient = slopes @ by_score
        mean = MEAN_DECAY * mean + (1 - MEAN_DECAY) * gradient
        square = SQUARE_DECAY * square + (1 - SQUARE_DECAY) * gradient**2
        size = np.sqrt(square / (1 - SQUARE_DECAY**step)) + EPSILON
        parameters = parameters - RATE * mean / (1 - MEAN_DECAY**step) / size
    return best_parameters


def mapped(failure_logits: Array, parameters: Array) -> tuple[Array, Array]:
    """S = 1 - sigmoid(z) ** c [N], for z = a * logit + b, and dS / d(log a, b, log c) [3, N]."""
    log_a, b, log_c = parameters
    c = math.exp(log_c)
    z = math.exp(log_a) * failure_logits + b
    small = np.exp(-np.abs(z))
    log_failure = c * (np.minimum(z, 0) - np.log1p(small))
    failure = np.exp(log_failure)
    by_z = -c * failure * np.where(z < 0, 1, small) / (1 + small)
    return -np.expm1(log_failure), np.stack([by_z * (z - b), by_z, -failure * log_failure])


def largest_gap(scores: Array, event: Array) -> tuple[float, Array]:
    """The Kolmogorov-Smirnov gap of ascending `scores` [N] to the uniform, and its gradient [N].

    A censored subject's score is spread evenly below its value.
    """
    count = len(scores)
    scores = np.maximum(scores, 1e-100)
    blur = ~event / scores  # the density of a censored subject, below its score
    from_here_on = np.cumsum(blur[::-1])[::-1]
    density = np.append(from_here_on[1:], 0)  # of those with higher scores
    above = (np.arange(1, count + 1) + scores * density) / count - scores
    both = np.concatenate([above, above - event / count])  # just after each score, and before
    worst = int(np.abs(both).argmax())
    at = worst % count
    gradient = np.zeros(count)
    gradient[at] = density[at] / count - 1
    gradient[at + 1 :] = -scores[at] / count * blur[at + 1 :] ** 2
    return abs(both[worst]), np.sign(both[worst]) * gradient
