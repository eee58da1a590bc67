"""The derivatives of the Poisson likelihood in `bins`, for Newton's method."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .bins import Bin
from .evidence import Model

_STRETCH = 512  # subjects; see `_products`
_TESTED = 512  # about so many subjects of each bin measure a step's length


class Likelihood(NamedTuple):
    """In a bin, f is its coefficients times its P covariates, plus the features' effects."""

    bins: list[Bin]
    covariates: list[Tensor]  # for each bin, [P, subjects at risk]. The first is 1
    features: Tensor  # [N, C], where C may be 0
    design: Tensor  # [B P + C, D], from the terms' coefficients to those of bins and features
    offsets: Tensor | float = 0.0  # [B, P], a fixed part of the coefficients

    def model(self, advance: Callable[[], None] = lambda: None) -> Model:
        """`advance` is called once in each step."""
        tested = [x[:, :: x.shape[1] // _TESTED + 1] for x in self.covariates]

        def length(step: Tensor) -> float:
            advance()
            coefficients, effects = self._replace(offsets=0.0).split(step)
            changes = [row @ x for row, x in zip(coefficients, tested)]
            return float(torch.cat([*changes, self.features @ effects]).abs().max())

        return Model(partial(self._derivatives, self._sums_over_events()), length)

    def split(self, of_terms: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients of the bins, [B, P], and the features' effects, [C]."""
        merged = self.design @ of_terms
        of_bins = len(merged) - self.features.shape[1]
        return merged[:of_bins].view(len(self.bins), -1) + self.offsets, merged[of_bins:]

    def log_factors(self, coefficients: Tensor, effects: Tensor) -> list[Tensor]:
        """For each bin, f of those who are at risk."""
        in_bins = [row @ x for row, x in zip(coefficients, self.covariates)]
        if len(effects) == 0:
            return in_bins
        shift = self.features @ effects
        return [f.add_(shift[bin_.rows]) for f, bin_ in zip(in_bins, self.bins)]

    def of_every(self, stride: int) -> "Likelihood":
        """Of every so many subjects."""
        bins = []
        covariates = []
        for bin_, x in zip(self.bins, self.covariates):
            thinned, places = bin_.of_every(stride)
            bins.append(thinned)
            covariates.append(x.gather(1, places.expand(len(x), -1)))
        return self._replace(bins=bins, covariates=covariates, features=self.features[::stride])

    def _sums_over_events(self) -> Tensor:
        """[B P + C]: of each bin's covariates, and of the features."""
        sums = []
        events = self.features.new_zeros(len(self.features))
        for bin_, x in zip(self.bins, self.covariates):
            sums.append(x[:, bin_.events] @ bin_.event_weights)
            events.index_add_(0, bin_.rows[bin_.events], bin_.event_weights)
        return torch.cat([*sums, events @ self.features])

    def _derivatives(self, over_events: Tensor, of_terms: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient [D], and minus the Hessian [D, D]."""
        features = self.features
        feature_count = features.shape[1]
        within_bins = []
        with_features = []
        by_subject = features.new_zeros(len(features))
        log_factors = self.log_factors(*self.split(of_terms))
        for bin_, x, log_factor in zip(self.bins, self.covariates, log_factors):
            expected = bin_.expected_events(log_factor)
            weighted = x * expected
            within_bins.append(_products(weighted, x))
            if feature_count:
                with_features.append(weighted @ features[bin_.rows])
                by_subject.index_add_(0, bin_.rows, expected)

        # The first covariate is 1, so a block's first row has the covariates' expected sums.
        expected_sums = torch.cat([*(block[0] for block in within_bins), by_subject @ features])
        curvature = torch.block_diag(*within_bins, features.T @ (features * by_subject[:, None]))
        if feature_count:
            across = torch.cat(with_features)
            curvature[:-feature_count, -feature_count:] = across
            curvature[-feature_count:, :-feature_count] = across.T
        gradient = over_events - expected_sums
        return gradient @ self.design, self.design.T @ curvature @ self.design


def _products(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right.T` of long rows. As one product it would use one thread, and miss the cache."""
    count = left.shape[1] // _STRETCH
    if count < 8:
        return left @ right.T
    end = count * _STRETCH
    left_stretches = left[:, :end].unflatten(1, (count, -1)).transpose(0, 1)
    right_stretches = right[:, :end].unflatten(1, (count, -1)).transpose(0, 1)
    return (left_stretches @ right_stretches.mT).sum(0) + left[:, end:] @ right[:, end:].T
