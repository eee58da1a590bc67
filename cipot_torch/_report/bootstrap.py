"""Intervals for the change that calibration makes to whole curves."""

import torch
from torch import Tensor

from .._tensors import blocks


def paired_bootstrap(
    before: Tensor,
    after: Tensor,
    ibs_change: Tensor | None,
    resamples: int,
    generator: torch.Generator,
) -> dict[str, dict[str, float]]:
    """Percentile intervals, from each subject's part in the metrics. Weights are held fixed."""
    count, levels = before.shape
    parts = torch.cat([before, after, *([] if ibs_change is None else [ibs_change[:, None]])], 1)
    means = [parts.mean(0, keepdim=True)]
    for block in blocks(resamples, count // 16):
        size = len(range(resamples)[block]), count
        draws = torch.randint(count, size, generator=generator, device="cpu").to(parts.device)
        weights = parts.new_zeros(size).scatter_add_(1, draws, parts.new_ones(()).expand(size))
        means.append(weights @ parts / count)
    old, new, ibs = torch.cat(means).tensor_split([levels, 2 * levels], dim=1)
    changes = {"cal_margin": (new.square() - old.square()).mean(1)}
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
