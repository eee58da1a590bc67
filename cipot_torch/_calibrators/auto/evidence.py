"""Shrink groups of coefficients by the evidence for each. This knows nothing of survival.

Near its mode, a log likelihood is  b'x - x'Ax / 2,  for the coefficients x. Each term, which is a
group of them, is absent or has a normal prior at one of a few scales v. With the other terms
integrated out, a term has an information s and a score q along each of its directions, and

    log evidence(v) = the sum over directions of  (v q^2 / (1 + v s) - log(1 + v s)) / 2.

Its mean over the scales is q E[v / (1 + v s)]. The term is then given the one normal prior under
which that mean is its mode, so that Newton's steps can go on. Steps and such sweeps alternate.
"""

import math
from collections.abc import Callable
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_SCALES = np.array([0, 0.4, 1, 2.5])  # times a typical size; the last three are equally likely
_MOST_STEPS, _LONGEST_STEP, _SETTLED = 40, 2.0, 3e-3  # the last two in units of `Model.length`


class Prior(NamedTuple):
    columns: slice
    odds: float  # that the term is present
    size: float  # its coefficients' typical size, if it is


class Model(NamedTuple):
    derivatives: Callable[[Tensor], tuple[Tensor, Tensor]]  # the gradient and A, at coefficients
    length: Callable[[Tensor], float]  # the most that a step changes any prediction


class Posterior(NamedTuple):
    mean: Tensor
    prior: Tensor  # its covariance, which is block diagonal
    curvature: Tensor  # A
    chances: Tensor  # that each term is present

    def covariance(self) -> Tensor:
        return torch.linalg.solve(_plus_one(self.prior @ self.curvature), self.prior)


def priors_in_a_row(priors: list[Prior]) -> list[Prior]:
    """For priors whose columns each count from 0: the same, with each after the one before."""
    stops = accumulate(prior.columns.stop for prior in priors)
    return [
        prior._replace(columns=slice(stop - prior.columns.stop, stop))
        for prior, stop in zip(priors, stops)
    ]


def solve(model: Model, priors: list[Prior], start: Posterior | None = None) -> Posterior:
    sizes = torch.tensor([p.size for p in priors for _ in range(p.columns.start, p.columns.stop)])
    prior = sizes.double().square().diag() if start is None else start.prior
    mean = torch.zeros_like(prior[0]) if start is None else start.mean
    near, chances = start is not None, prior.new_zeros(len(priors))
    for _ in range(_MOST_STEPS):
        gradient, curvature = model.derivatives(mean)
        known = torch.cat([curvature, (gradient + curvature @ mean)[:, None]], 1)
        known = torch.linalg.solve(_plus_one(curvature @ prior), known).contiguous()
        if near:
            prior, chances = _sweep(priors, prior, known)
        step = prior @ known[:, -1] - mean
        length = model.length(step)
        mean = mean + step * _LONGEST_STEP / max(length, _LONGEST_STEP)
        if near and length < _SETTLED:
            break
        near = near or length < 0.5
    return Posterior(mean, prior, curvature, chances)


def _sweep(priors: list[Prior], start: Tensor, solved: Tensor) -> tuple[Tensor, Tensor]:
    """`solved` is (1 + A prior)^-1 [A, b], and Woodbury's identity keeps it so as priors change.

    In NumPy, whose calls on such small blocks cost a fifth of PyTorch's.
    """
    prior, known, chances = start.numpy().copy(), solved.numpy(), []
    for columns, odds, size in priors:
        old, block = prior[columns, columns], known[columns, columns]
        one, variance = np.eye(len(old)), np.square(size * _SCALES[:, None])
        without = np.linalg.solve(one - block @ old, np.hstack([block, known[columns, -1:]]))
        information, directions = np.linalg.eigh(without[:, :-1])
        kept, score = 1 / (1 + variance * information.clip(0)), without[:, -1] @ directions
        evidence = (np.log(kept) + variance * kept * score**2).sum(1) / 2
        evidence[1:] += math.log(odds / (len(_SCALES) - 1))
        posterior = np.exp(evidence - evidence.max())
        new = directions * (posterior @ (variance * kept) / (posterior @ kept)) @ directions.T
        change = np.linalg.solve(one + (new - old) @ block, new - old) @ known[columns]
        solved -= solved[:, columns] @ torch.from_numpy(change)
        prior[columns, columns] = new
        chances.append(1 - posterior[0] / posterior.sum())
    return torch.from_numpy(prior), start.new_tensor(chances)


def at_least(found: Posterior, lines: Tensor, floors: Tensor) -> Tensor:
    """The likeliest coefficients x with `lines @ x >= floors`, by Hildreth's dual ascent."""
    if (lines @ found.mean >= floors).all():
        return found.mean
    moves = found.covariance() @ lines.T
    effects, short = (lines @ moves).numpy(), (floors - lines @ found.mean).numpy()
    pushes = 0 * short
    for _ in range(50):
        for k, effect in enumerate(effects):
            pushes[k] = max(0.0, pushes[k] + (short[k] - effect @ pushes) / (effect[k] + 1e-9))
    return found.mean + moves @ torch.from_numpy(pushes)


def _plus_one(matrix: Tensor) -> Tensor:
    matrix.diagonal().add_(1)
    return matrix
