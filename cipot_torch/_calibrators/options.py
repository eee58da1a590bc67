"""A calibrator's options, after they were checked."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor

from .._inputs.options import read_interpolation, read_levels, read_number
from .._state.holder import FitHolder

_DEFAULT_LEVELS = read_levels(19)


class Options:
    """Every calibrator has an interpolation, a resolution and levels, if only by default."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        """`given` has plain values in the order in which they print, and levels as fractions."""
        self.interpolation = read_interpolation(given.get("interpolation", "pchip"))
        self.resolution = read_number("resolution", given.get("resolution", 0.0))
        self.fractions: list[Fraction] = given.get("levels", _DEFAULT_LEVELS)
        self._levels = [float(level) for level in self.fractions]
        self._levels_by_device = FitHolder()
        self._levels_by_device.put({"levels": self.levels})

        self.plain = dict(given)  # as they are saved
        if "levels" in given:
            self.plain["levels"] = self._levels
        if "interpolation" in given:
            self.plain["interpolation"] = self.interpolation
        if "resolution" in given:
            self.plain["resolution"] = self.resolution

    def __getitem__(self, name: str) -> Any:
        return self.plain[name]

    @property
    def is_cubic(self) -> bool:
        return self.interpolation == "pchip"

    @property
    def levels(self) -> Tensor:
        """[L], in float64 on the CPU."""
        return torch.tensor(self._levels, dtype=torch.float64, device="cpu")

    def levels_on(self, device: torch.device) -> Tensor:
        """[L], uploaded once."""
        return self._levels_by_device.tables(device, torch.float64)["levels"]

    @property
    def fewest_subjects(self) -> int:
        """The smallest n for which the top level's rank, ceil(rho * (n + 1)), is at most n."""
        top = self.fractions[-1]
        return math.ceil(top / (1 - top))
