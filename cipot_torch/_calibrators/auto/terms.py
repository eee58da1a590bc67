"""The kinds of error that the log hazard ratio f is a sum of, and what is believed of each."""

from typing import NamedTuple

import torch
from torch import Tensor

ANCHORS, REACH = 49, 3.0  # maps at even normal scores of the risk rank, from -REACH to REACH
# For each kind: the prior odds that it is present, and then its typical size.
# `benchmarks.simulation --tune` shows what scaling them does.
BELIEFS = {
    "level": (1 / 3, 0.6),
    "tilt": (1 / 8, 0.3),
    "shape": (1 / 16, 0.4),
    "slope": (1 / 4, 0.35),
    "bend": (1 / 16, 0.25),
    "slope by shape": (1 / 16, 0.2),
    "all features": (1 / 100, 0.3),
    "one feature": (1 / 100, 0.4),
}


class Term(NamedTuple):
    kind: str
    columns: slice
    odds: float
    size: float


def cell_bases(edges: Tensor, events: Tensor) -> dict[str, Tensor]:
    """For each kind, [anchors, bins, columns] whose coefficients have a unit prior.

    All but the level have a mean of 0 over the `events` [anchors, bins].
    """
    by_anchor, by_bin = events.sum(1) / events.sum(), events.sum(0) / events.sum()

    def centred(columns: Tensor, weights: Tensor) -> Tensor:
        return columns - weights @ columns

    def walk(places: Tensor, weights: Tensor) -> Tensor:
        steps = torch.ones(len(places), len(places) - 1, dtype=torch.float64).tril(-1)
        return centred(steps * places.diff().sqrt(), weights)

    middles = ((edges[1:] + edges[:-1]) / 2).log()
    score = torch.linspace(-REACH, REACH, ANCHORS, dtype=torch.float64)
    # A walk in the slope's own direction is left to the slope.
    kinks = (score[:, None] - torch.linspace(-2, 2, 7, dtype=torch.float64)).abs() / 2
    line, kinks = centred(score[:, None], by_anchor), centred(kinks, by_anchor)
    bend = kinks - line * (by_anchor @ (line * kinks)) / (by_anchor @ line.square() + 1e-9)
    shape, tilt = walk(middles, by_bin), centred(middles[:, None], by_bin)
    ones = edges.new_ones(*events.shape, 1)
    return {
        "level": ones,
        "tilt": ones * tilt,
        "shape": ones * shape,
        "slope": ones * line[:, None],
        "bend": ones * bend[:, None],
        "slope by shape": line[:, None] * shape,
    }


def list_terms(bases: dict[str, Tensor], features: int) -> list[Term]:
    """Each feature has two coefficients: one in a term of all, and one in a term of its own."""
    widths = [(kind, basis.shape[2]) for kind, basis in bases.items()]
    widths += [("all features", features)] + [("one feature", 1)] * features
    terms, start = [], 0
    for kind, width in widths:
        odds, size = BELIEFS[kind]
        odds /= features if kind == "one feature" else 1
        size /= max(1, features) ** 0.5 if kind == "all features" else 1
        terms.append(Term(kind, slice(start, start + width), odds, size))
        start += width
    return terms
