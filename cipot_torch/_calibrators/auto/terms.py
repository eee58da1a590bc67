"""The kinds of error that the log factor f is a sum of, and what is believed of each.

In a bin, f is linear in P = 3 + `RAMP_COUNT` covariates, which `HazardMaps` describes: 1, the log
step, the whole curve's standing, and the ramps of the log hazard so far. Each but the first is
taken less everyone's mean in that bin, and then has a mean of 0 over all events. A term is
a few directions among those [B, P] coefficients.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._kernels import operands
from ..._kernels.operands import RAMP_COUNT
from ..._tensors import allocate, sort_floats
from .exposure import Exposures

# For each term: the prior odds that it is present, its typical size, and its kind in a summary.
# `benchmarks.simulation --tune` shows what scaling them does.
BELIEFS = {
    "level": (1 / 4, 0.6, "level"),
    "tilt": (1 / 12, 0.3, "tilt"),
    "walk": (1 / 24, 0.4, "shape"),
    "between cuts": (1, 0.25, "interpolation"),
    "between cuts, by step": (1, 0.1, "interpolation"),
    "step": (1 / 12, 0.35, "slope"),
    "step, walking": (1 / 32, 0.24, "slope by shape"),
    "rank": (1 / 12, 0.35, "slope"),
    "rank, walking": (1 / 32, 0.2, "slope by shape"),
    "whole": (1 / 32, 0.35, "slope"),
    "whole, walking": (1 / 32, 0.2, "slope by shape"),
    "bends": (1 / 32, 0.25, "bend"),
    "height": (1 / 16, 0.3, "tilt"),
    "hinges": (1 / 24, 0.4, "bend"),
    "all features": (1 / 100, 0.3, "all features"),
    "one feature": (1 / 100, 0.4, "one feature"),
}
_SCORES = (-3.0, -2.0, -1.2, -0.4, 0.4, 1.2, 2.0, 3.0)  # the normal scores of the ramps' knots
_SAMPLE = 8192  # subjects who place the knots
_IN_A_FOLD = 8  # subjects on average, at least


class Covariates(NamedTuple):
    values: list[Tensor]  # for each bin, [P, subjects at risk]
    centres: Tensor  # [B, P]
    bounds: Tensor  # [TABLE_ROWS, B]: a `HazardMaps.table` with its clamps alone
    whole: Tensor  # [N], the log hazard up to the tenth last event

    def table(self, coefficients: Tensor) -> Tensor:
        """For coefficients [B, P]."""
        table, slopes = self.bounds.clone(), [operands.BY_STEP, operands.BY_WHOLE]
        table[[*slopes, *range(operands.RAMPS, operands.KNOTS)]] = coefficients[:, 1:].T
        table[operands.LEVEL] = coefficients[:, 0] - (coefficients * self.centres).sum(1)
        return table


def covariates(found: Exposures) -> Covariates:
    whole, count = found.so_far[found.settled], found.so_far.shape[1]
    typical = torch.arange(count)
    if count > _SAMPLE:  # by rank, so that the order of the rows does not matter
        typical = sort_floats(whole)[1][torch.arange(_SAMPLE) * (count - 1) // (_SAMPLE - 1)]
    shares = torch.special.ndtr(whole.new_tensor(_SCORES))
    knots = found.so_far[:, typical].quantile(shares, 1)
    knots[0], knots[-1] = found.so_far.aminmax(dim=1)
    bounds = whole.new_zeros(operands.TABLE_ROWS, len(found.edges))
    bounds[operands.SETTLED, : found.settled + 1] = 1
    bounds[operands.KNOTS : operands.SETTLED] = knots
    bounds[operands.BY_STEP + 1], bounds[operands.BY_STEP + 2] = found.steps.aminmax(dim=1)
    bounds[operands.BY_WHOLE + 1], bounds[operands.BY_WHOLE + 2] = whole.aminmax()

    steps = _within_folds(found.steps, found.grids)

    def in_bin(k: int, rows: Tensor) -> Tensor:
        x = allocate((3 + RAMP_COUNT, len(rows)), whole.dtype, whole.device)
        x[0], x[1], x[2] = 1, steps[k].index_select(0, rows), whole.index_select(0, rows)
        so_far = found.so_far[k].index_select(0, rows).expand_as(x[3:])
        torch.clamp(so_far, knots[:-1, k, None], knots[1:, k, None], out=x[3:])
        return x

    values = [in_bin(k, one.rows) for k, one in enumerate(found.bins)]
    centres = torch.stack([in_bin(k, typical).mean(1) for k in range(len(values))])
    at_events = [
        x.gather(1, one.events.expand(len(x), -1)) - centre[:, None]
        for x, one, centre in zip(values, found.bins, centres)
    ]
    centres += torch.cat(at_events, 1).mean(1).nan_to_num()
    centres[:, 0] = 0
    return Covariates([x.sub_(c[:, None]) for x, c in zip(values, centres)], centres, bounds, whole)


def _within_folds(steps: Tensor, grids: Tensor) -> Tensor:
    """Log steps without the way in which each fold's baseline differs in shape from the others'.

    Many subjects to each of several grids are the mark of cross-fitting; see `regress`.
    """
    sizes = grids.bincount()
    if not 1 < len(sizes) <= len(grids) // _IN_A_FOLD:
        return steps
    means = steps.new_zeros(len(steps), len(sizes)).index_add_(1, grids, steps) / sizes
    means -= steps.mean(1, keepdim=True)
    return steps - (means - means.mean(0))[:, grids]


def directions(found: Exposures, known: Covariates) -> dict[str, Tensor]:
    """For each term in time and standing, [B, P, columns] whose coefficients have a unit prior."""
    count, knots = len(found.edges), known.bounds[operands.KNOTS : operands.SETTLED].T
    events = knots.new_tensor([len(one.events) for one in found.bins])
    unit = torch.eye(3 + RAMP_COUNT, dtype=torch.float64).expand(count, -1, -1)

    def in_time(columns: Tensor) -> Tensor:
        return (columns - events @ columns / events.sum())[:, None]

    def through(heights: Tensor) -> Tensor:
        """The broken lines in the log hazard so far that have these heights [B or 1, knots, C]."""
        widths = knots.diff()[..., None]
        return unit[..., 3:] @ (heights.diff(dim=1) * widths / (widths.square() + 1e-4))

    def along_the_curve(heights: Tensor) -> Tensor:
        """The same, as one function for all bins, without the centring in each."""
        lines = through(heights)
        risen = (known.centres[:, 3:] - knots[:, :-1])[:, None] @ lines[:, 3:]
        return lines + unit[..., :1] * in_time(heights[:, 0] + risen[:, 0])

    starts, scores = torch.cat([events.new_zeros(1), found.edges[:-1]]), knots.new_tensor(_SCORES)
    walk = in_time(knots.new_ones(count, count - 1).tril(-1) / (count / 4) ** 0.5)
    level, tilt = unit[..., :1], in_time((found.edges + starts).log()[:, None])
    # Moves hazard among the bins between two of a coarse model's cuts, and keeps their sum.
    spans = torch.searchsorted(found.cuts, found.edges) if len(found.cuts) else torch.arange(count)
    shares = (spans[:, None] == spans) * known.centres[:, 1].exp()
    between = (torch.eye(count) - shares / shares.sum(1, keepdim=True))[:, None]
    between = between[..., between.abs().amax((0, 1)) > 1e-9]
    lines = {
        "step": unit[..., 1:2],
        "rank": through(scores[None, :, None]),
        "whole": unit[..., 2:3] / known.whole.std(correction=0).clamp(min=0.01),
    }
    return {
        "level": level,
        "tilt": level * tilt,
        "walk": level * walk,
        "between cuts": level * between,
        "between cuts, by step": lines["step"] * between,
        **lines,
        **{f"{name}, walking": line * walk for name, line in lines.items()},
        "bends": through((scores[None, :, None] - scores[1:-1]).abs() / 2),
        "height": along_the_curve(knots[..., None]),
        "hinges": along_the_curve(
            (knots[..., None] - knots.new_tensor([-3, -2, -1, 0, 1])).abs() / 2
        ),
    }
