"""What makes one calibrator differ from another."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._inputs import options
from .._inputs.checks import Checks
from .._kernels import Maps, Ranking
from .._state.formats import Fit
from .._state.slot import Slot
from .conformal_set import Rows, Subjects

_DEFAULT_LEVELS = options.read_levels(19)
_READERS: dict[str, Callable[[Any], Any]] = {
    "levels": options.read_levels,
    "repetitions": options.read_repetitions,
    "interpolation": options.read_interpolation,
    "censoring": partial(options.read_choice, "censoring", choices=("blur", "iterated")),
    "resolution": partial(options.read_number, "resolution"),
    "min_size": partial(options.read_count, "min_size", low=1, high=10**9),
    "anchors": partial(options.read_count, "anchors", low=2, high=100),
}


class Method:
    """A subclass says how maps are fitted, and which map a subject gets."""

    kind: ClassVar[str]  # names it in saved state
    keyword: ClassVar[str | None] = None  # the argument that has a value for each subject
    traits: ClassVar[tuple[str, ...]] = ()  # what it needs to know about subjects; see `traits`

    def __init__(self, **given: Any) -> None:
        self.options = {name: _READERS[name](value) for name, value in given.items()}
        self.fractions = self.options.get("levels", _DEFAULT_LEVELS)
        self._levels = [float(level) for level in self.fractions]
        self._on_devices = Slot()
        self._on_devices.put({"levels": self.levels})
        if "levels" in given:
            self.options["levels"] = self._levels

    @property
    def levels(self) -> Tensor:
        return torch.tensor(self._levels, dtype=torch.float64, device="cpu")

    def levels_on(self, device: torch.device) -> Tensor:
        return self._on_devices.tables(device, torch.float64)["levels"]

    @property
    def fewest_subjects(self) -> int:
        """The smallest n for which the top level's rank, ceil(rho * (n + 1)), is at most n."""
        return math.ceil(self.fractions[-1] / (1 - self.fractions[-1]))

    def fit_maps(self, subjects: Subjects) -> Fit:
        """`knots` and `heights`, `percentiles` at the `levels`, and what `choose_maps` needs."""
        raise NotImplementedError

    def choose_maps(self, tables: Fit, subjects: Rows, checks: Checks) -> Maps:
        """Each subject's map, given the fit on the subjects' device. By default there is one."""
        return Maps(tables["knots"], tables["heights"])

    def ranking(self, tables: Fit) -> Ranking | None:
        """Optional: `choose_maps` as a kernel can do it, if it needs the curves' areas alone."""
        return None
