"""Intervals for the change that calibration makes to whole curves."""

import torch
from torch import Tensor

from .._statistics.outcomes import Outcomes
from .._support.tensors import blocks

MOST_DRAWN = 20_000  # subjects. Past that a resample's means are drawn from their normal limit


def paired_bootstrap(
    excesses: list[Tensor],
    ibs_change: Tensor | None,
    outcomes: Outcomes,
    resamples: int,
    generator: torch.Generator,
) -> dict[str, dict[str, float]]:
    """Percentile intervals, from each subject's part in the metrics. Censoring is held fixed.

    `excesses` holds those of both sides, or nothing. `ibs_change` is weighted already.
    """
    count, levels = len(outcomes.event), excesses[0].shape[1] if excesses else 0
    parts = outcomes.weighted(
        torch.cat([*excesses, torch.ones_like(outcomes.duration)[:, None]], 1)
    )
    parts = torch.cat([parts, *([] if ibs_change is None else [ibs_change[:, None]])], 1)
    means = [parts.mean(0, keepdim=True)]
    if count > MOST_DRAWN:
        sizes, axes = torch.linalg.eigh(parts.T.cov(correction=0).cpu().double() / count)
        noise = torch.randn(
            resamples, len(sizes), generator=generator, dtype=sizes.dtype, device="cpu"
        )
        shifts = noise @ (axes * sizes.clamp(min=0).sqrt() @ axes.T)
        means.append(means[0] + shifts.to(parts.dtype).to(parts.device))
    for block in blocks(resamples, count // 16) if count <= MOST_DRAWN else []:
        size = len(range(resamples)[block]), count
        draws = torch.randint(count, size, generator=generator, device="cpu").to(parts.device)
        weights = parts.new_zeros(size).scatter_add_(1, draws, parts.new_ones(()).expand(size))
        means.append(weights @ parts / count)
    drawn = torch.cat(means).cpu()  # `quantile` may work in float64, which a device may lack
    old, new, _, ibs = (drawn / drawn[:, 2 * levels, None]).tensor_split(
        [levels, 2 * levels, 2 * levels + 1], dim=1
    )
    changes = {"cal_margin": (new.square() - old.square()).mean(1)} if excesses else {}
    if ibs_change is not None:
        changes["ibs"] = ibs[:, 0]
    return {
        name: {
            "value": values[0].item(),
            "low": values[1:].quantile(0.025).item(),
            "high": values[1:].quantile(0.975).item(),
        }
        for name, values in changes.items()
    }
