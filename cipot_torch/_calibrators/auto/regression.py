"""The Poisson regression of `exposure`, on the `terms`, shrunk by their `evidence`."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._progress import progress
from . import evidence
from .evidence import Model, Prior
from .exposure import Bin, Exposures
from .terms import BELIEFS, Covariates, directions

_LEAST_SLOPE, _SURE = 0.15, 3.0  # see `_keep_the_order`
_LEAKED = -1.25  # see `regress`
_STRETCH = 512  # subjects; see `_products`
_FIRST_SUBJECTS = 10_000  # about so many give a large fit its starting point


class Regression(NamedTuple):
    coefficients: Tensor  # [B, P]
    effects: Tensor  # [C], of the features' columns
    chances: dict[str, list[float]]  # that the terms of each kind are present


def regress(found: Exposures, known: Covariates, features: Tensor, sources: Tensor) -> Regression:
    """`features` is [N, C], where C may be 0. `sources` [C] has each column's term, in order.

    Steps that are pure noise get a coefficient of -1. Cross-fitting gives a lower one, since a fold
    has its events just where the other folds' baseline has few. That says nothing of the final
    model. Folds on grids of their own are told apart in `terms`. On one grid they cannot be, so
    the fit is then made again without that term.
    """
    terms = {
        k: v.flatten(0, 1) for k, v in directions(found, known).items() if BELIEFS[k][0] * v.numel()
    }
    result = _regress(terms, found, known, features, sources)
    if len(found.grids) == 1 and result.coefficients[:, 1].mean() < _LEAKED and "step" in terms:
        del terms["step"]
        return _regress(terms, found, known, features, sources)
    return result


def _regress(
    terms: dict[str, Tensor], found: Exposures, known: Covariates, features: Tensor, sources: Tensor
) -> Regression:
    widths = [(name, columns.shape[1]) for name, columns in terms.items()]
    sizes = sources.bincount().tolist()
    widths += [("all features", len(sources))] * bool(sizes) + [("one feature", n) for n in sizes]
    priors, start = [], 0
    for name, width in widths:
        odds, size, _ = BELIEFS[name]
        odds /= len(sizes) if name == "one feature" else 1
        size /= len(sizes) ** 0.5 if name == "all features" else 1
        priors.append(Prior(slice(start, start := start + width), odds, size))
    # A feature has two coefficients: one in a term of all, and one in a term of its own.
    design = torch.block_diag(torch.cat([*terms.values()], 1), torch.eye(len(sources)).repeat(1, 2))
    likelihood, first = _Likelihood(found.bins, known.values, features, design), None
    with progress("Fitting") as advance:
        if (stride := len(features) // _FIRST_SUBJECTS) > 1:
            first = evidence.solve(likelihood.of_every(stride).model(advance), priors)
        posterior = evidence.solve(likelihood.model(advance), priors, first)
    chances: dict[str, list[float]] = {}
    for (name, _), chance in zip(widths, posterior.chances.tolist()):
        chances.setdefault(BELIEFS[name][2], []).append(chance)
    return Regression(*likelihood.split(_keep_the_order(posterior, known, design)), chances)


def expected_events(one: Bin, log_factor: Tensor) -> Tensor:
    """For each subject at risk. A rounded event is exposed, by EM, to its mean time in its span."""
    factor = log_factor.clamp(-30, 30).exp_()
    expected = one.exposure * factor
    if one.spans is not None:
        inside = (one.spans * factor[one.events]).clamp(1e-300, 500)
        expected.index_add_(0, one.events, 1 - inside / inside.expm1())
    return one.weighted(expected)


class _Likelihood(NamedTuple):
    bins: list[Bin]
    values: list[Tensor]  # for each bin, [P, subjects at risk]
    features: Tensor  # [N, C]
    design: Tensor  # from the terms' coefficients to those of the bins and the features

    def model(self, advance: Callable[[], None]) -> Model:
        tested = [x[:, :: x.shape[1] // 512 + 1] for x in self.values]

        def length(step: Tensor) -> float:
            advance()
            coefficients, effects = self.split(step)
            changes = [row @ x for row, x in zip(coefficients, tested)] + [self.features @ effects]
            return float(torch.cat(changes).abs().max())

        return Model(partial(self._derivatives, self._at_events()), length)

    def split(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        merged, cells = self.design @ coefficients, len(self.design) - self.features.shape[1]
        return merged[:cells].view(len(self.bins), -1), merged[cells:]

    def of_every(self, stride: int) -> "_Likelihood":
        bins, values = [], []
        for one, x in zip(self.bins, self.values):
            kept = one.rows % stride == 0
            events, places = kept[one.events], kept.nonzero()[:, 0]
            moved = torch.searchsorted(places, one.events[events])
            bins.append(
                Bin(
                    one.rows[places] // stride,
                    one.exposure[places],
                    moved,
                    None if one.spans is None else one.spans[events],
                    None if one.weights is None else one.weights[places],
                )
            )
            values.append(x.gather(1, places.expand(len(x), -1)))
        return _Likelihood(bins, values, self.features[::stride], self.design)

    def _at_events(self) -> Tensor:
        """The covariates and features, summed over the events."""
        sums, seen = [], self.features.new_zeros(len(self.features))
        for one, x in zip(self.bins, self.values):
            each = one.weighted(x.new_zeros(len(one.rows)).index_fill_(0, one.events, 1))
            sums.append(x @ each)
            seen[one.rows[one.events]] = each[one.events]
        return torch.cat([*sums, seen @ self.features])

    def _derivatives(self, at_events: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
        (coefficients, effects), z = self.split(at), self.features
        shift, blocks, mixed = z @ effects, [], []
        in_all = torch.zeros_like(shift)
        for one, x, row in zip(self.bins, self.values, coefficients):
            expected = expected_events(one, row @ x + shift[one.rows] if len(effects) else row @ x)
            weighted = x * expected
            blocks.append(_products(weighted, x))
            if len(effects):
                mixed.append(weighted @ z[one.rows])
                in_all.index_add_(0, one.rows, expected)
        # The first covariate is 1.
        gradient = at_events - torch.cat([*(block[0] for block in blocks), in_all @ z])
        curvature = torch.block_diag(*blocks, z.T @ (z * in_all[:, None]))
        if mixed:
            curvature[: -len(effects), -len(effects) :] = across = torch.cat(mixed)
            curvature[-len(effects) :, : -len(effects)] = across.T
        return gradient @ self.design, self.design.T @ curvature @ self.design


def _products(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right.T` of long rows. As one product it would use one thread, and miss the cache."""
    count = left.shape[1] // _STRETCH
    if count < 8:
        return left @ right.T
    end = count * _STRETCH
    a, b = (own[:, :end].unflatten(1, (count, -1)).transpose(0, 1) for own in (left, right))
    return (a @ b.mT).sum(0) + left[:, end:] @ right[:, end:].T


def _keep_the_order(found: evidence.Posterior, known: Covariates, design: Tensor) -> Tensor:
    """Cancel a model's spread in a bin, or reverse it, only on evidence.

    The calibrated log step is the raw one plus f. Its slope on the raw one is kept at
    `_LEAST_SLOPE` or more, unless it is below 0 by `_SURE` standard errors.
    """
    slopes = []
    for x in known.values:
        spread = x[1] - x[1].mean()
        slopes.append(x @ spread / (spread @ spread + 1e-6))
    lines = torch.block_diag(*slopes) @ design[: known.centres.numel()]
    errors = ((lines @ found.covariance()) * lines).sum(1).clamp(min=0).sqrt()
    doubted = 1 + lines @ found.mean > -_SURE * errors
    return evidence.at_least(
        found, lines[doubted], (_LEAST_SLOPE - 1) * torch.ones_like(errors[doubted])
    )
