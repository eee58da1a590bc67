"""How the hazard is spread within one step of a coarse grid, which the model does not say.

Where interpolation gets that wrong, as when deaths cluster in the first days of a month, the terms
of the regression would strain to mend it, and would move the curves at the grid's own times. So
each subject's hazard over such a step is first shared anew among its bins, as the events show. That
keeps its sum, and becomes a fixed offset of the log factor.
"""

import torch
from torch import Tensor

from .bins import Bin
from .edges import Edges
from .exposure import Exposures

_PSEUDO_EVENTS = 3.0  # that hold a bin's share near the interpolation's
_SLOPE_PRECISION = 10.0  # of the prior that holds a bin's slope near its step's
_SURE = 3.5  # standard deviations of the deviance
_NEWTON_STEPS = 10


def same_step(edges: Edges) -> Tensor:
    """[B, B]: 1 where two bins lie in one step of the grid."""
    steps = torch.searchsorted(edges.cuts, edges.ends)
    return (steps[:, None] == steps).double()


def offsets_within_steps(exposures: Exposures, typical: Tensor, covariates: Tensor) -> Tensor:
    """[B, P] coefficients that share the hazard anew, or 0 where the interpolation is good.

    They are fitted by least squares to the `typical` rows [n], whose `covariates` are [B, P, n].
    """
    together = same_step(exposures.edges)
    offsets = covariates.new_zeros(covariates.shape[:2])
    shared = (together.sum(1) > 1).nonzero()[:, 0]
    if len(shared) == 0:
        return offsets
    together = together[shared][:, shared]
    bins = [exposures.bins[number] for number in shared.tolist()]
    if not _is_interpolation_wrong(bins, together):
        return offsets

    rises = exposures.rises[shared] + exposures.trace[shared, None]
    log_factors = _resharing(bins, together, rises)[:, typical, None]
    x = covariates[shared]
    ridge = 1e-6 * len(typical) * torch.eye(x.shape[1], dtype=x.dtype)
    offsets[shared] = torch.linalg.solve(x @ x.mT + ridge, x @ log_factors)[..., 0]
    return offsets


def _is_interpolation_wrong(bins: list[Bin], together: Tensor) -> bool:
    """Whether the events fall among the bins of their steps otherwise than the raw curves say."""
    observed = torch.stack([bin_.event_weights.sum() for bin_ in bins])
    expected = torch.stack([bin_.expected_events(0 * bin_.exposure).sum() for bin_ in bins])
    expected = expected * (together @ observed) / (together @ expected + 1e-12)
    ratios = (observed + _PSEUDO_EVENTS) / (expected + _PSEUDO_EVENTS)
    deviance = 2 * (observed * ratios.log() - expected * (ratios - 1)).sum()
    freedom = (1 - 1 / together.sum(1)).sum()
    return bool(deviance > freedom + _SURE * (2 * freedom).sqrt())


def _resharing(bins: list[Bin], together: Tensor, rises: Tensor) -> Tensor:
    """[B, N] log factors that keep each subject's sum of `rises` [B, N] over a step.

    A bin's new share is proportional to exp(level + slope z), where z is the logarithm of that sum.
    """
    sums = together @ rises
    interpolated = (rises / sums).log()
    usual = interpolated.mean(1, keepdim=True)
    standing = sums.log() - sums.log().mean(1, keepdim=True)
    # First comes a line for each whole step, which has the model's own errors. Then each bin's.
    lines = rises.new_zeros(len(bins), 2)
    for pooling in (together, torch.eye(len(bins), dtype=rises.dtype)):
        lines = _fit_lines(bins, usual - interpolated, standing, pooling, lines)
    shares = (usual + lines[:, :1] + lines[:, 1:] * standing).exp()
    return (shares / (together @ shares)).log() - interpolated


def _fit_lines(
    bins: list[Bin], offsets: Tensor, standing: Tensor, pooling: Tensor, start: Tensor
) -> Tensor:
    """[B, 2]: the levels and slopes of a Poisson regression on `standing`, held near `start`.

    `offsets` and `standing` are [B, N]. The bins that `pooling` [B, B] joins get one line.
    """
    precision = start.new_tensor([_PSEUDO_EVENTS, _SLOPE_PRECISION]).diag()
    lines = start
    for _ in range(_NEWTON_STEPS):
        gradients = []
        curvatures = []
        for bin_, offset, z, line in zip(bins, offsets, standing, lines):
            x = torch.stack([torch.ones_like(bin_.exposure), z[bin_.rows]])
            expected = bin_.expected_events(offset[bin_.rows] + line @ x)
            gradients.append(x[:, bin_.events] @ bin_.event_weights - x @ expected)
            curvatures.append((x * expected) @ x.T)
        gradient = pooling @ torch.stack(gradients) - (lines - start) @ precision
        curvature = torch.tensordot(pooling, torch.stack(curvatures), 1) + precision
        step = torch.linalg.solve(curvature, gradient)
        lines = lines + step / step.abs().amax(1, keepdim=True).clamp(min=1)
    return lines
