"""The few numbers for each subject that `update` keeps."""

from typing import Any

import torch
from torch import Tensor

from ._tensors import wide


class Store:
    """A float64 table that grows by rows.

    One buffer that doubles, because a list of small batches fragments the heap and has to be
    copied to be used.
    """

    def __init__(self) -> None:
        self._buffer = torch.empty(0, 0, dtype=torch.float64)
        self._count = 0
        self.refusals: list[str] = []  # why batches are missing

    def append(self, columns: list[Tensor]) -> None:
        device = columns[0].device
        if wide(device) != torch.float64:
            columns = [column.cpu() for column in columns]
        # Integers are kept by their bits, since float64 cannot hold every int64.
        rows = torch.stack(
            [c.double() if c.is_floating_point() else c.view(torch.float64) for c in columns], dim=1
        )
        if self._count:
            require_same_columns(self._buffer, rows)
        start, stop = self._count, self._count + len(rows)
        if start == 0 or stop > len(self._buffer):
            with torch.inference_mode(False):
                grown = torch.empty(
                    max(stop, 2 * start), rows.shape[1], dtype=torch.float64, device=rows.device
                )
            if start:
                grown[:start] = self._buffer[:start]
            self._buffer = grown
        self._buffer[start:stop] = rows
        self._count = stop

    def table(self) -> Tensor:
        """All rows, on the CPU."""
        return self._buffer[: self._count].cpu()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_buffer": self.table().clone()}


def require_same_columns(*tables: Tensor) -> None:
    if len({table.shape[1] for table in tables}) > 1:
        raise ValueError("`covariate` must be given for every batch or for none, got a mix.")
