"""Intervals for the change that calibration makes to whole curves."""

import torch
from torch import Tensor

from .._statistics.outcomes import Outcomes
from .._support.tensors import blocks

MOST_DRAWN = 20_000  # subjects. Past that a resample's means are drawn from their normal limit
_BLOCK_SCALE = 16  # a block of resamples may be this many times the usual size


def paired_bootstrap(
    excesses: list[Tensor],
    ibs_change: Tensor | None,
    outcomes: Outcomes,
    resamples: int,
    generator: torch.Generator,
) -> dict[str, dict[str, float]]:
    """The change in "cal_margin" and "ibs", each with the "low" and "high" of a 95% interval.

    Both metrics are functions of means over the subjects, so only those means are resampled.
    Cal_margin is the mean over L levels of the squared mean excess. Censoring is held fixed.

    Args:
        excesses: the subjects' excesses [N, L] of the raw and the calibrated side, or nothing.
        ibs_change: [N], each subject's part in the change of the IBS, weighted already.
    """
    ones = torch.ones_like(outcomes.duration)[:, None]
    parts = outcomes.weighted(torch.cat([*excesses, ones], 1))
    if ibs_change is not None:
        parts = torch.cat([parts, ibs_change[:, None]], 1)
    draw_means = _normal_means if len(parts) > MOST_DRAWN else _resampled_means
    means = torch.cat([parts.mean(0, keepdim=True), draw_means(parts, resamples, generator)])
    means = means.cpu()  # `quantile` may work in float64, which a device may lack

    levels = excesses[0].shape[1] if excesses else 0
    weight_column = len(excesses) * levels
    means = means / means[:, weight_column, None]
    changes = {}
    if excesses:
        raw_excess, calibrated_excess = means[:, :weight_column].split(levels, dim=1)
        changes["cal_margin"] = (calibrated_excess.square() - raw_excess.square()).mean(1)
    if ibs_change is not None:
        changes["ibs"] = means[:, -1]
    return {name: _with_interval(values[0], values[1:]) for name, values in changes.items()}


def _resampled_means(parts: Tensor, resamples: int, generator: torch.Generator) -> Tensor:
    """[resamples, C] means of N rows that are drawn with replacement from `parts` [N, C]."""
    subjects = len(parts)
    means = []
    for block in blocks(resamples, subjects // _BLOCK_SCALE):
        shape = (len(range(resamples)[block]), subjects)
        draws = torch.randint(subjects, shape, generator=generator, device="cpu").to(parts.device)
        times_drawn = parts.new_zeros(shape).scatter_add_(
            1, draws, parts.new_ones(()).expand(shape)
        )
        means.append(times_drawn @ parts / subjects)
    return torch.cat(means)


def _normal_means(parts: Tensor, resamples: int, generator: torch.Generator) -> Tensor:
    """[resamples, C] draws from the normal limit of the mean of `parts` [N, C]."""
    covariance = parts.T.cov(correction=0).cpu().double() / len(parts)
    variances, axes = torch.linalg.eigh(covariance)
    square_root = (axes * variances.clamp(min=0).sqrt()) @ axes.T
    noise = torch.randn(
        resamples, len(variances), generator=generator, dtype=variances.dtype, device="cpu"
    )
    shifts = (noise @ square_root).to(parts.dtype).to(parts.device)
    return parts.mean(0, keepdim=True) + shifts


def _with_interval(value: Tensor, resampled: Tensor) -> dict[str, float]:
    return {
        "value": value.item(),
        "low": resampled.quantile(0.025).item(),
        "high": resampled.quantile(0.975).item(),
    }
