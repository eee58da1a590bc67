"""The kinds of error that the log factor f is a sum of, and what is believed of each.

In a bin, f is linear in the P covariates that `HazardMaps` describes: 1, the log step, the whole
curve's standing, and the ramps of the log hazard so far. Each but the first is taken less
everyone's mean in that bin, and then has a mean of 0 over all events. A term is a few directions
among those [B, P] coefficients.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._kernels import hazard_fields as field
from ..._support.tensors import allocate, ratio, sort_floats
from .exposure import Exposures
from .within_steps import offsets_within_steps, same_step


class Belief(NamedTuple):
    odds: float  # that the term is present
    size: float  # of its coefficients, typically, if it is
    kind: str  # under which a summary knows it


# `benchmarks.simulation --tune` shows what scaling them does.
BELIEFS = {
    "level": Belief(1 / 4, 0.6, "level"),
    "tilt": Belief(1 / 12, 0.3, "tilt"),
    "walk": Belief(1 / 24, 0.4, "shape"),
    "between cuts": Belief(1, 0.25, "interpolation"),
    "between cuts, by step": Belief(1, 0.1, "interpolation"),
    "step": Belief(1 / 12, 0.35, "slope"),
    "step, walking": Belief(1 / 32, 0.24, "slope by shape"),
    "rank": Belief(1 / 12, 0.35, "slope"),
    "rank, walking": Belief(1 / 32, 0.2, "slope by shape"),
    "whole": Belief(1 / 32, 0.35, "slope"),
    "whole, walking": Belief(1 / 32, 0.2, "slope by shape"),
    "bends": Belief(1 / 32, 0.25, "bend"),
    "height": Belief(1 / 16, 0.3, "tilt"),
    "hinges": Belief(1 / 24, 0.4, "bend"),
    "all features": Belief(1 / 100, 0.3, "all features"),
    "one feature": Belief(1 / 100, 0.4, "one feature"),
}
LEVEL, BY_STEP, BY_WHOLE, FIRST_RAMP = range(4)  # places among the covariates
COVARIATES = FIRST_RAMP + field.RAMP_COUNT
_SCORES = (-3.0, -2.0, -1.2, -0.4, 0.4, 1.2, 2.0, 3.0)  # the normal scores of the ramps' knots
_HINGES = (-3.0, -2.0, -1.0, 0.0, 1.0)  # log hazards so far, at which a curve may bend
_SAMPLE = 8192  # subjects who place the knots
_IN_A_FOLD = 8  # subjects on average, at least


class Covariates(NamedTuple):
    values: list[Tensor]  # for each bin, [P, subjects at risk]
    centres: Tensor  # [B, P]
    blank: Tensor  # `HazardMaps.bins`, with coefficients of 0
    whole: Tensor  # [N], the log hazard up to the settling time
    offsets: Tensor  # [B, P], see `offsets_within_steps`

    def table(self, coefficients: Tensor) -> Tensor:
        """`HazardMaps.bins` for coefficients [B, P]."""
        table = self.blank.clone()
        table[field.LEVEL] = coefficients[:, LEVEL] - (coefficients * self.centres).sum(1)
        table[field.BY_STEP] = coefficients[:, BY_STEP]
        table[field.BY_WHOLE] = coefficients[:, BY_WHOLE]
        table[field.RAMPS : field.KNOTS] = coefficients[:, FIRST_RAMP:].T
        return table


def covariates_of(exposures: Exposures) -> Covariates:
    steps = exposures.rises + exposures.trace[:, None]
    so_far = steps.cumsum(0).log_()
    steps.log_()
    whole = so_far[exposures.edges.settled].clone()
    typical = _typical_subjects(whole)
    knots = so_far[:, typical].quantile(torch.special.ndtr(whole.new_tensor(_SCORES)), 1)
    knots[0], knots[-1] = so_far.aminmax(dim=1)
    blank = _blank_table(exposures, steps, whole, knots)
    steps = _within_folds(steps, exposures.folds)

    def in_bin(number: int, rows: Tensor) -> Tensor:
        x = allocate((COVARIATES, len(rows)), whole.dtype, whole.device)
        x[LEVEL] = 1
        x[BY_STEP] = steps[number].index_select(0, rows)
        x[BY_WHOLE] = whole.index_select(0, rows)
        ramps = x[FIRST_RAMP:]
        standing = so_far[number].index_select(0, rows).expand_as(ramps)
        torch.clamp(standing, knots[:-1, number, None], knots[1:, number, None], out=ramps)
        return x

    bins = exposures.bins
    values = [in_bin(number, bin_.rows) for number, bin_ in enumerate(bins)]
    of_typical = torch.stack([in_bin(number, typical) for number in range(len(bins))])
    centres = of_typical.mean(2)
    over_events = [
        (x[:, bin_.events] - centre[:, None]) @ bin_.shares
        for x, bin_, centre in zip(values, bins, centres)
    ]
    centres += ratio(torch.stack(over_events).sum(0), _event_counts(exposures).sum())
    centres[:, LEVEL] = 0
    centred = [x.sub_(centre[:, None]) for x, centre in zip(values, centres)]
    offsets = offsets_within_steps(exposures, typical, of_typical - centres[..., None])
    return Covariates(centred, centres, blank, whole, offsets)


def _typical_subjects(whole: Tensor) -> Tensor:
    """A sample of the rows, by rank, so that their order does not matter."""
    count = len(whole)
    if count <= _SAMPLE:
        return torch.arange(count)
    _, order = sort_floats(whole)
    return order[torch.arange(_SAMPLE) * (count - 1) // (_SAMPLE - 1)]


def _blank_table(exposures: Exposures, steps: Tensor, whole: Tensor, knots: Tensor) -> Tensor:
    """No covariate is followed beyond the range that it had in the conformal set."""
    edges = exposures.edges
    table = whole.new_zeros(field.BIN_FIELDS, len(edges.ends))
    table[field.START] = edges.starts
    table[field.END] = edges.ends
    table[field.TRACE] = exposures.trace
    table[field.IS_SETTLED, : edges.settled + 1] = 1
    table[field.STEP_BOUNDS], table[field.STEP_BOUNDS + 1] = steps.aminmax(dim=1)
    table[field.WHOLE_BOUNDS], table[field.WHOLE_BOUNDS + 1] = whole.aminmax()
    table[field.KNOTS :] = knots
    return table


def _event_counts(exposures: Exposures) -> Tensor:
    """[B]."""
    return torch.stack([bin_.shares.sum() for bin_ in exposures.bins])


def _within_folds(steps: Tensor, folds: Tensor | None) -> Tensor:
    """Log steps [B, N], without the way in which each fold's baseline differs from the others'.

    `regress` says why.
    """
    if folds is None or folds.max() >= len(folds) // _IN_A_FOLD:
        return steps
    sizes = folds.bincount()
    means = steps.new_zeros(len(steps), len(sizes)).index_add_(1, folds, steps) / sizes
    means -= steps.mean(1, keepdim=True)
    return steps - (means - means.mean(0))[:, folds]


def directions(exposures: Exposures, covariates: Covariates) -> dict[str, Tensor]:
    """For each term in time and standing, [B, P, columns] whose coefficients have a unit prior."""
    edges = exposures.edges
    count = len(edges.ends)
    knots = covariates.blank[field.KNOTS :].T
    scores = knots.new_tensor(_SCORES)
    events = _event_counts(exposures) + 1e-9
    unit = torch.eye(COVARIATES, dtype=torch.float64).expand(count, -1, -1)
    level = unit[..., LEVEL, None]

    def in_time(columns: Tensor) -> Tensor:
        """[B, 1, C] for functions [B, C] of the bin, less their mean over the events."""
        return (columns - events @ columns / events.sum())[:, None]

    def through(heights: Tensor) -> Tensor:
        """The broken lines in the log hazard so far that have these heights [B or 1, knots, C]."""
        widths = knots.diff()[..., None]
        return unit[..., FIRST_RAMP:] @ (heights.diff(dim=1) * widths / (widths.square() + 1e-4))

    def along_the_curve(heights: Tensor) -> Tensor:
        """The same, as one function for all bins, without the centring in each."""
        lines = through(heights)
        climbed = covariates.centres[:, FIRST_RAMP:] - knots[:, :-1]
        risen = (climbed[:, None] @ lines[:, FIRST_RAMP:])[:, 0]
        return lines + level * in_time(heights[:, 0] + risen)

    walk = in_time(knots.new_ones(count, count - 1).tril(-1) / (count / 4) ** 0.5)
    between = _between_cuts(exposures, covariates)
    lines = {
        "step": unit[..., BY_STEP, None],
        "rank": through(scores[None, :, None]),
        "whole": unit[..., BY_WHOLE, None] / covariates.whole.std(correction=0).clamp(min=0.01),
    }
    return {
        "level": level,
        "tilt": level * in_time((edges.ends + edges.starts).log()[:, None]),
        "walk": level * walk,
        "between cuts": level * between,
        "between cuts, by step": lines["step"] * between,
        **lines,
        **{f"{name}, walking": line * walk for name, line in lines.items()},
        "bends": through((scores[None, :, None] - scores[1:-1]).abs() / 2),
        "height": along_the_curve(knots[..., None]),
        "hinges": along_the_curve((knots[..., None] - knots.new_tensor(_HINGES)).abs() / 2),
    }


def _between_cuts(exposures: Exposures, covariates: Covariates) -> Tensor:
    """[B, 1, columns] that move hazard among the bins of one step of a grid, and keep its sum."""
    edges = exposures.edges
    usual = covariates.centres[:, BY_STEP] + covariates.offsets[:, LEVEL]
    hazards = same_step(edges) * usual.exp()
    moves = torch.eye(len(edges.ends)) - hazards / hazards.sum(1, keepdim=True)
    return moves[:, None, moves.abs().amax(0) > 1e-9]
