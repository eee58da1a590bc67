"""What makes one calibrator differ from another. docs/development.md has an example."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .._inputs import options
from .._inputs.checks import Checks
from .._inputs.subjects import read_values
from .._kernels import AnyMaps, Curves, Maps, Ranking
from .._state.fits import Fit, MapFit
from .._state.formats import Tensors
from .._state.holder import FitHolder
from .conformal_set import Columns, Rows, Subjects

_DEFAULT_LEVELS = options.read_levels(19)
KINDS: dict[str, Any] = {}  # the calibrators' classes, by the name that saved state knows each by


class Option(NamedTuple):
    default: Any
    read: Callable[[str, Any], Any]  # from its name and a user's value to a plain, checked value


class Method:
    """A subclass says how maps are fitted, and which map a subject gets."""

    takes: ClassVar[dict[str, Option]] = {}  # its options, besides those in `_OF_ALL`
    arguments: ClassVar[dict[str, str]] = {}  # those with a value for each subject, and their docs
    record: ClassVar[type[Fit]] = MapFit  # what `fit_maps` returns
    keeps_order: ClassVar[bool] = True  # false if curves that end at 0 may end at different heights
    takes_entry: ClassVar[bool] = False  # if so, its subjects have their curves "at entry" too
    keeps_curves: ClassVar[bool] = False  # if so, `fit_maps` gets them as `subjects.curves`
    _OF_ALL: ClassVar = {
        "interpolation": Option(
            "pchip", partial(options.read_choice, choices=options.INTERPOLATIONS)
        ),
        "resolution": Option(0.0, options.read_number),
    }

    def __init__(self, **given: Any) -> None:
        declared = self.takes | self._OF_ALL
        if unknown := sorted(given.keys() - declared):
            raise TypeError(f"The options are {[*declared, 'validate']}, got {unknown}.")
        given |= {name: option.default for name, option in declared.items() if name not in given}
        self.options = {name: declared[name].read(name, value) for name, value in given.items()}
        self.fractions = self.options.get("levels", _DEFAULT_LEVELS)
        self._levels = [float(level) for level in self.fractions]
        self._on_devices = FitHolder()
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

    def open(self, saved: Tensors) -> Any:
        """The record of a saved fit."""
        return self.record.of(saved)

    def upgrade(self, columns: Columns) -> Columns:
        """The conformal set of an older pickle, as `read_subjects` gives it now."""
        return columns

    def needs(self, fit: Any) -> list[str]:
        """Those of its `arguments` that a call must have under this fit."""
        return list(self.arguments)

    def read_subjects(
        self, curves: Curves, given: dict[str, Any], fit: Any, checks: Checks
    ) -> Rows:
        """Columns for `fit_maps`, where `fit` is None, and for `choose_maps`.

        By default each of the `arguments` is one number a subject, in a column of that name.
        """
        if missing := [name for name in self.arguments if name not in given]:
            raise ValueError(f"This calibrator needs `{missing[0]}`, one value for each subject.")
        return Rows({k: read_values(k, v, checks, curves.values) for k, v in given.items()}, {})

    def fit_maps(self, subjects: Subjects) -> Any:
        """Its `record`, for a whole conformal set."""
        raise NotImplementedError

    def choose_maps(self, fit: Any, subjects: Rows, checks: Checks) -> AnyMaps:
        """Each subject's map, given the fit on the subjects' device. By default there is one."""
        return Maps(fit.knots, fit.heights)

    def ranking(self, fit: Any) -> Ranking | None:
        """Optional: `choose_maps` as a kernel can do it, if it needs the curves' areas alone."""
        return None


def require_as_fitted(method: Method, fit: Fit | None, given: dict[str, Any]) -> None:
    """For `arguments` that come on all calls or on none."""
    for name in () if fit is None else method.arguments:
        if (name in given) != (name in method.needs(fit)):
            raise ValueError(
                f"This calibrator was fitted {'without' if name in given else 'with'} `{name}`, "
                "and must be called the same way."
            )
