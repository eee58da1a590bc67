"""Search the feature space for the worst calibrated slab."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._inputs.arrays import ArrayLike
from .._inputs.metrics import read_numeric_features, read_scores
from .._inputs.options import read_count, read_number, read_seed
from .._state.public_names import pickled_from
from .._statistics.scores import Intervals
from .._support.tensors import blocks, gather_blocks, ratio
from ._calibration import excess, level_values, margin
from ._undefined import UndefinedMetricError

_ARGUMENTS = {
    "features": "[N, F] or a data frame. Text and categories are one-hot encoded.",
    "min_mass": "the smallest share of the searched subjects that a slab may hold.",
    "directions": "how many are drawn, evenly over the standardised features.",
}
CUTS = 64  # places along each direction where a slab may begin or end
SAMPLE = 4096  # subjects whose ranks set those places


@pickled_from("cipot_torch.metrics")
class Slab(NamedTuple):
    """The subjects with `low <= features @ direction <= high`, in the features' own units."""

    direction: Tensor  # [F], of length 1
    low: Tensor  # may be -inf
    high: Tensor  # may be inf
    size: int  # subjects of the scoring split inside it
    calibration: Tensor  # their Cal_margin


def worst_slab_calibration(
    scores: ArrayLike,
    event: ArrayLike,
    features: ArrayLike,
    min_mass: float = 0.33,
    directions: int = 1000,
    seed: int = 0,
    *,
    levels: int | ArrayLike = 9,
    upper: ArrayLike | None = None,
) -> Tensor:
    """Cal_ws: the `calibration` of `worst_slab`.

    Returns:
        A 0-d tensor on the device of the input. Lower is better.
    """
    return worst_slab(
        scores, event, features, min_mass, directions, seed, levels=levels, upper=upper
    ).calibration


def worst_slab(
    scores: ArrayLike,
    event: ArrayLike,
    features: ArrayLike,
    min_mass: float = 0.33,
    directions: int = 1000,
    seed: int = 0,
    *,
    levels: int | ArrayLike = 9,
    upper: ArrayLike | None = None,
) -> Slab:
    """The slab with the largest Cal_margin on a random quarter of the subjects, scored on the rest.

    A slab lies between two parallel planes, and never parts subjects with equal features.

    Returns:
        The subjects with `low <= features @ direction <= high`: those three, their number as
        `size`, and their Cal_margin as `calibration`.
    """
    intervals = read_scores(scores, event, upper)
    return search(
        intervals,
        read_numeric_features(features, intervals.low),
        level_values(levels, intervals),
        read_seed(seed),
        read_number("min_mass", min_mass, high=1),
        read_count("directions", directions, 1, 10**6),
    )


def search(
    scores: Intervals,
    features: Tensor,
    levels: Tensor,
    generator: torch.Generator,
    min_mass: float = 0.33,
    directions: int = 1000,
) -> Slab:
    count = len(features)
    if count < 4:
        raise UndefinedMetricError(f"Cal_ws needs at least 4 subjects to split, got {count}.")
    order = torch.randperm(count, generator=generator, device="cpu").to(features.device)
    exploring, scoring = order[: count // 4], order[count // 4 :]
    draws = torch.randn(
        directions, features.shape[1], generator=generator, dtype=torch.float64, device="cpu"
    )
    varies = features.amax(0) > features.amin(0)
    axes = ratio(draws.to(features.dtype).to(features.device), features.std(0)) * varies
    axes = ratio(axes, axes.norm(dim=1, keepdim=True))
    explored, errors = features[exploring], excess(scores.select(exploring), levels)
    found = gather_blocks(
        lambda part: _worst_along(axes[part], explored, errors, min_mass),
        blocks(directions, 2 * CUTS**2),
        directions,
    )
    worst = found[:, 0].argmax()
    direction, (_, low, high) = axes[worst], found[worst]
    position = features[scoring] @ direction
    inside = scoring[(low <= position) & (position <= high)]
    if len(inside) == 0:
        raise UndefinedMetricError(
            f"The worst slab is empty on the {len(scoring)} subjects of the scoring split. "
            "Use more subjects, or a larger `min_mass`."
        )
    return Slab(direction, low, high, len(inside), margin(scores.select(inside), levels))


def _worst_along(axes: Tensor, features: Tensor, errors: Tensor, min_mass: float) -> Tensor:
    """[D, 3]: the largest error along each of D axes, and the bounds of its slab."""
    cuts = _cuts(axes @ features[:SAMPLE].T)
    # Between each two cuts: the sum of the subjects' errors at each level, and their number.
    sums = errors.new_zeros(len(axes), CUTS + 1, errors.shape[1] + 1)
    for part in blocks(len(features), 2 * len(axes)):
        slots = torch.searchsorted(cuts, axes @ features[part].T)[:, :, None]
        terms = torch.cat([errors[part], torch.ones_like(errors[part, :1])], dim=1)
        sums.scatter_add_(1, *torch.broadcast_tensors(slots, terms))
    sums, counts = sums.cumsum(1).tensor_split([-1], dim=2)
    sizes, norms = counts.mT - counts, sums.square().sum(2, keepdim=True)
    squares = norms.mT + norms - 2 * sums @ sums.mT
    large_enough = sizes >= max(1, min_mass * len(features) - 1e-9)
    error, pair = torch.where(large_enough, squares / sizes.square(), -1).flatten(1).max(1)
    bounds = cuts.gather(1, torch.stack([pair // (CUTS + 1), pair % (CUTS + 1)], dim=1))
    return torch.cat([error[:, None], bounds], dim=1)


def _cuts(positions: Tensor) -> Tensor:
    """[D, CUTS + 1] from -inf to inf, at even ranks, and halfway between distinct positions."""
    positions, beyond = positions.sort(1).values, torch.full_like(positions[:, :1], torch.inf)
    ranks = (torch.arange(1, CUTS + 1, device=positions.device) * positions.shape[1] - 1) // CUTS
    after = torch.searchsorted(positions, positions[:, ranks], right=True)
    following = torch.cat([positions, beyond], dim=1).gather(1, after)
    return torch.cat([-beyond, (positions[:, ranks] + following) / 2], dim=1)
