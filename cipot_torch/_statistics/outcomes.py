"""What was observed of each subject. It travels as one value from the public edge down."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor


class Outcomes(NamedTuple):
    event: Tensor  # [N], bool
    duration: Tensor  # [N]
    weight: Tensor | None = None  # [N], sampling weights
    entry: Tensor | None = None  # [N]: at risk on (entry, duration], and with 0 from the start
    competing: Tensor | None = None  # [N], bool: follow-up ended in an event of another cause

    @property
    def plain(self) -> bool:
        return self.weight is None and self.entry is None and self.competing is None

    @property
    def ended(self) -> Tensor:
        """Who had an event of any cause."""
        return self.event if self.competing is None else self.event | self.competing

    def select(self, rows: Tensor | slice) -> "Outcomes":
        return self._each(lambda column: column[rows])

    def as_columns(self) -> "Outcomes":
        """Each [N, 1], to be compared with several times."""
        return self._each(lambda column: column[:, None])

    def on_host(self) -> "Outcomes":
        """On the CPU, with floats in float64."""
        return self._each(lambda c: c.cpu().double() if c.is_floating_point() else c.cpu())

    def event_by(self, at: Tensor | float) -> Tensor:
        return self.event & (self.duration <= at)

    def free_at(self, at: Tensor | float) -> Tensor:
        """Who is seen to be free of any event at `at`. Whoever is censored then is."""
        free = (self.duration > at) | ((self.duration == at) & ~self.ended)
        return free if self.entry is None else free & ((self.entry < at) | (self.entry == 0))

    def until(self, at: float) -> "Outcomes":
        """As if follow-up had ended at `at`."""
        return self._replace(
            event=self.event_by(at),
            duration=self.duration.clamp(max=at),
            entry=None if self.entry is None else self.entry.clamp(max=at),
            competing=None if self.competing is None else self.competing & (self.duration <= at),
        )

    def weighted(self, values: Tensor) -> Tensor:
        """[N, ...] times the weights."""
        if self.weight is None:
            return values
        return values * self.weight.view(-1, *[1] * (values.ndim - 1))

    def counted(self) -> Tensor | slice:
        """The rows whose weight is not 0."""
        return (
            slice(None) if self.weight is None or self.weight.all() else self.weight.nonzero()[:, 0]
        )

    def simplified(self) -> "Outcomes":
        """Without equal weights, entries of 0 or absent causes. Weights get a mean of 1."""
        _, _, weight, entry, competing = self
        if weight is not None:
            weight = weight / weight.max() if len(weight) else weight
            weight = None if (weight == 1).all() else weight / weight.mean()
        entry, competing = (
            None if own is None or not own.any() else own for own in (entry, competing)
        )
        return self._replace(weight=weight, entry=entry, competing=competing)

    def _each(self, change: Callable[[Tensor], Tensor]) -> "Outcomes":
        columns: list[Any] = [None if column is None else change(column) for column in self]
        return Outcomes(*columns)


def effective_count(weight: Tensor) -> float:
    """Kish's: the number of equally weighted subjects that would tell as much."""
    return float(weight.sum() ** 2 / weight.square().sum())
