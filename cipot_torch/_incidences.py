"""The incidence of competing causes at any time, raw or calibrated."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._inputs.incidence import join
from ._kernels import Curves
from ._kernels.reference.causes import most_total
from ._predictions import Predictions
from ._tensors import allocate, eager_cpu, ratio, rows_of, search, tracks_grad, wide


class Incidences(NamedTuple):
    """Between two grid times, each cause's incidence rises as that cause's curve falls.

    Past the grid, the chance of no event falls as the product of those curves does, and the causes
    keep the shares that they have had so far.
    """

    causes: list[Predictions]  # each one's survival curves, with their maps if it has any
    curves: Tensor  # [N, K, T]: those on the grid
    joined: Tensor  # [N, K, T]
    given: Tensor | None = None  # as in `Predictions`

    @staticmethod
    def of(causes: list[Predictions]) -> "Incidences":
        parts = [own.curves.values if own.maps is None else own.on_grid(None) for own in causes]
        (count, points), first = parts[0].shape, parts[0]
        if (
            eager_cpu(first)
            and not any(map(tracks_grad, parts))
            and type(first) is Tensor
            and not torch._C._are_functorch_transforms_active()
        ):
            curves = torch.stack(
                parts, 1, out=allocate((count, len(parts), points), first.dtype, first.device)
            )
        else:
            curves = torch.stack(parts, 1)
        return Incidences(causes, curves, join(curves))

    @property
    def times(self) -> Tensor:
        return self.causes[0].curves.times

    def select(self, rows: slice | Tensor) -> "Incidences":
        given = None if self.given is None else rows_of(self.given, rows)
        causes = [own.select(rows) for own in self.causes]
        return Incidences(causes, self.curves[rows], self.joined[rows], given)

    def at(self, at: Tensor | None) -> Tensor:
        """[N, K, M] for `at` [N or 1, M], and without it on the grid."""
        found = self.joined if at is None else self._between(at)
        if self.given is None:
            return found
        start, later = self._between(self.given), (self.times if at is None else at) > self.given
        return ratio((found - start).clamp(min=0), 1 - start.sum(1, keepdim=True)) * later[:, None]

    def _between(self, at: Tensor) -> Tensor:
        dtype, points = wide(at.device), self.times.shape[1]
        now = torch.stack([own.survival(at) for own in self.causes], 1)
        index = search(self.times.to(dtype), at.detach().to(dtype), right=True)[:, None].expand_as(
            now
        )

        def around(table: Tensor, implied: int) -> tuple[Tensor, Tensor]:
            before = table.gather(2, (index - 1).clamp(min=0)).masked_fill(index == 0, implied)
            return before, table.gather(2, index.clamp(max=points - 1))

        (low, high), (start, end) = around(self.joined, 0), around(self.curves, 1)
        inside = (low + (high - low) * ratio(start - now, start - end).clamp(0, 1)).minimum(high)
        total, kept = low.sum(1, keepdim=True), ratio(now, start).clamp(max=1).prod(1, keepdim=True)
        rest = (most_total(low) ** 2 - total).clamp(min=0)
        return torch.where(index == points, low + ratio(low, total) * rest * (1 - kept), inside)


class OneCause(NamedTuple):
    """1 less one cause's incidence, which the report reads as it reads `Predictions`."""

    whole: Incidences
    cause: int  # from 0

    @property
    def curves(self) -> Curves:
        return self.whole.causes[self.cause].curves

    def select(self, rows: slice | Tensor) -> "OneCause":
        return OneCause(self.whole.select(rows), self.cause)

    def survival(self, at: Tensor) -> Tensor:
        return 1 - self.whole.at(at)[:, self.cause]

    def reduce(self, at: Tensor, summary: Callable[[Tensor, slice], Tensor]) -> Tensor:
        reader: Any = self
        return Predictions.reduce(reader, at, summary)
