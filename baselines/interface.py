"""What every survival model here offers."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor


class Sample(NamedTuple):
    x: Tensor  # [N, F], float32
    event: Tensor  # [N], bool
    duration: Tensor  # [N], float64

    def select(self, rows: Tensor | slice) -> "Sample":
        return Sample(self.x[rows], self.event[rows], self.duration[rows])

    def join(self, other: "Sample") -> "Sample":
        return Sample(*map(torch.cat, zip(self, other)))


class Outcome(NamedTuple):
    status: str = "converged"  # or "epoch cap"
    epochs: int = 0


class Model(Protocol):
    def __init__(self, train: Sample) -> None: ...

    def fit(self, validation: Sample, max_epochs: int) -> Outcome:
        """Learn from the training sample. Raises if that does not converge."""

    def predict_survival(self, x: Tensor) -> tuple[Tensor, Tensor]: ...


def time_grid(duration: Tensor, points: int = 200) -> Tensor:
    """The distinct durations, thinned evenly to at most `points`, with the last one kept."""
    distinct = duration.unique()
    last_of_each_share = (torch.arange(1, points + 1) * len(distinct) - 1) // points
    return distinct[last_of_each_share.unique()]
