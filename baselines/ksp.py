"""KSP, a map with three parameters fitted to a Kolmogorov-Smirnov gap (Park and others, 2025)."""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from cipot_torch._calibrators.base import Calibrator
from cipot_torch._calibrators.conformal_set import Subjects
from cipot_torch._calibrators.method import Method
from cipot_torch._state.formats import Fit

PATIENCE = 100
MOST_STEPS = 10_000


class ThreeParameters(Method):
    """Maps F = 1 - S to sigmoid(a * logit(F) + b) ** c.

    The fitted map is tabulated finely, so that it is applied and scored by the same code as CiPOT.
    """

    kind = "KSP"

    @torch.enable_grad()
    def fit_maps(self, subjects: Subjects) -> Fit:
        scores = subjects.scores
        ordered, order = scores.high.clamp(1e-12, 1 - 1e-12).sort()
        logits, event = -ordered.logit(), scores.event[order]
        parameters = torch.zeros(3, dtype=torch.float64, requires_grad=True)  # log a, b, log c
        optimizer = torch.optim.Adam([parameters], lr=0.05)
        best, best_step, kept = math.inf, 0, parameters.detach().clone()
        for step in range(MOST_STEPS):
            gap = largest_gap(_mapped(logits, parameters), event)
            if gap < best:
                best, best_step, kept = gap.item(), step, parameters.detach().clone()
            elif step - best_step >= PATIENCE:
                break
            optimizer.zero_grad()
            gap.backward()
            optimizer.step()
        table = torch.linspace(-16, 16, 3201, dtype=torch.float64)
        zero, one = table.new_zeros(1), table.new_ones(1)
        knots = torch.cat([zero, table.sigmoid(), one])
        heights = torch.cat([zero, _mapped(-table, kept), one])
        found = knots[torch.searchsorted(heights, self.levels)]
        return {"knots": knots, "heights": heights, "percentiles": found}


class KSP(Calibrator, method=ThreeParameters):
    def __init__(self) -> None:
        super().__init__(True, interpolation="pchip", resolution=0.0)


def _mapped(failure_logits: Tensor, parameters: Tensor) -> Tensor:
    log_a, b, log_c = parameters
    return -(log_c.exp() * logsigmoid(log_a.exp() * failure_logits + b)).expm1()


def largest_gap(scores: Tensor, event: Tensor) -> Tensor:
    """Between the blurred distribution of ascending `scores` and the uniform, at either side."""
    scores = scores.clamp(min=1e-100)
    density = torch.cat([(~event / scores)[1:], scores.new_zeros(1)]).flip(0).cumsum(0).flip(0)
    above = (torch.arange(1, len(scores) + 1) + scores * density) / len(scores) - scores
    return torch.maximum(above.abs(), (above - event / len(scores)).abs()).max()
