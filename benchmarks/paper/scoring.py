"""Every calibrator and ablation, on one model's predictions for one split."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from baselines.csd import CSD
from baselines.ksp import KSP
from cipot_torch import CiPOT, LocalCiPOT, evaluate, functional, metrics

from .datasets import Dataset
from .splits import Split

Row = dict[str, Any]
METRICS = ["c_index", "antolini", "cal_margin", "cal_ws", "ibs", "mae_po"]
METHODS = ["raw", "csd", "ksp", "cipot", "iterated", "local"]
FEWEST_FOR_CAL_WS = 1000  # subjects in the data set, as in the paper
WHOLE_UNITS = ("Churn", "Employee")  # durations in months and years
CASES: dict[tuple[str, str], tuple[str, Callable[[pd.DataFrame], pd.Series]]] = {
    ("HFCR", "AFT"): ("age over 65", lambda features: features["age"] > 65),
    ("FLCHAIN", "GB"): ("women", lambda features: features["sex"] == "F"),
    ("Employee", "DeepSurv"): ("high salary", lambda features: features["salary"] == "high"),
}
_CALIBRATORS: dict[str, Callable[..., Any]] = {
    "ksp": KSP,
    "cipot": partial(CiPOT, levels=9),
    "iterated": partial(CiPOT, censoring="iterated"),
    "local": LocalCiPOT,
}


class Scorer:
    def __init__(self, dataset: Dataset, split: Split, curves: Tensor, times: Tensor) -> None:
        self.dataset, self.split, self.curves, self.times = dataset, split, curves, times
        self.seen = torch.cat([split.train, split.validation])
        self.test = split.everyone.select(split.test)

    def rows(self, model: str, ablations: bool) -> dict[str, list[Row]]:
        """The rows that this run adds to each results file."""
        methods = ["raw"] if model == "KM" else METHODS
        fitted = {method: self._fit(method, self.seen) for method in methods}
        slabs = len(self.dataset.event) >= FEWEST_FOR_CAL_WS
        rows = {"paper": [{"method": m, **self._measure(fitted[m], slabs)} for m in methods]}
        if ablations and model != "KM":
            rows["ablations"] = self._ablations(fitted)
        if (self.dataset.name, model) in CASES:
            name, chooses = CASES[self.dataset.name, model]
            inside = torch.tensor(chooses(self.dataset.features).to_numpy())[self.split.test]
            rows["subgroups"] = [
                {"subgroup": name, "method": m, **self._shares(fitted[m], inside)} for m in methods
            ]
        return rows

    def _ablations(self, fitted: dict[str, Any]) -> list[Row]:
        trials: list[tuple[str, object, str, Any, float]] = [
            ("conformal set", "validation", m, self._fit(m, self.split.validation), 0)
            for m in METHODS[1:]
        ]
        for option, values in [("repetitions", (3, 5, 10, 100, 1000)), ("levels", (19, 39, 49))]:
            trials += [
                (option, value, "cipot", self._fit("cipot", self.seen, **{option: value}), 0)
                for value in values
            ]
        if self.dataset.name in WHOLE_UNITS:
            # Both fits are scored with events as intervals, which is what the data say.
            trials += [("resolution", 0, m, fitted[m], 1) for m in METHODS]
            trials += [
                ("resolution", 1, m, self._fit(m, self.seen, resolution=1), 1) for m in METHODS[3:]
            ]
        return [
            {"ablation": name, "setting": value, "method": m, **self._measure(fit, False, rounding)}
            for name, value, m, fit, rounding in trials
        ]

    def _predictions(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        if self.curves.ndim == 1:
            return self.curves, self.times[rows]
        return self.curves[rows], self.times

    def _fit(self, method: str, rows: Tensor, **options: Any) -> Any:
        if method == "raw":
            return None
        everyone = self.split.everyone
        if method == "csd":
            calibrator = CSD(*everyone.select(self.split.train)[1:])
        else:
            calibrator = _CALIBRATORS[method](**options)
        return calibrator.fit(*self._predictions(rows), *everyone.select(rows)[1:])

    def _tested(self, calibrator: Any) -> tuple[Tensor, Tensor, Any]:
        """Test curves and times, with the map that is still to be applied to them."""
        predictions = self._predictions(self.split.test)
        if isinstance(calibrator, CSD):
            return *calibrator(*predictions), None
        return *predictions, calibrator

    def _measure(self, calibrator: Any, slabs: bool, resolution: float = 0) -> Row:
        curves, times, calibrator = self._tested(calibrator)
        seen = self.split.everyone.select(self.seen)
        report = evaluate(
            curves,
            times,
            self.test.event,
            self.test.duration,
            calibrator,
            self.test.x if slabs else None,
            train_event=seen.event,
            train_duration=seen.duration,
            resolution=resolution,
            resamples=0,
        )
        return {name: (report.calibrated or report.raw).get(name) for name in METRICS}

    def _shares(self, calibrator: Any, inside: Tensor) -> Row:
        """A subgroup's size, and its share of scores at or below each tenth."""
        curves, times, calibrator = self._tested(calibrator)
        scores = (calibrator or functional.survival_at)(curves, times, self.test.duration[:, None])
        count = int(inside.sum())
        if count == 0:
            return {"subjects": 0}
        below = metrics.d_calibration(scores[inside], self.test.event[inside]).histogram.cumsum(0)
        return {"subjects": count, **{f"p{k}0": below[k - 1].item() / count for k in range(1, 10)}}
