"""What was observed of each subject. It travels as one value from the public edge down."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor


class Outcomes(NamedTuple):
    event: Tensor  # [N], bool
    duration: Tensor  # [N]

    def select(self, rows: Tensor | slice) -> "Outcomes":
        return self._each(lambda column: column[rows])

    def on_host(self) -> "Outcomes":
        """On the CPU, with floats in float64."""
        return self._each(lambda c: c.cpu().double() if c.is_floating_point() else c.cpu())

    def event_by(self, at: Tensor | float) -> Tensor:
        return self.event & (self.duration <= at)

    def free_at(self, at: Tensor | float) -> Tensor:
        """Who is known to be free of the event at `at`. Whoever is censored then is."""
        return (self.duration > at) | ((self.duration == at) & ~self.event)

    def until(self, at: float) -> "Outcomes":
        """As if follow-up had ended at `at`."""
        return self._replace(event=self.event_by(at), duration=self.duration.clamp(max=at))

    def _each(self, change: Callable[[Tensor], Tensor]) -> "Outcomes":
        columns: list[Any] = [None if column is None else change(column) for column in self]
        return Outcomes(*columns)
