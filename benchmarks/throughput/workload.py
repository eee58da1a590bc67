"""The data that is timed, and the calls that are made on it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cipot_torch import AutoCiPOT, CiPOT, GroupCiPOT, LocalCiPOT, functional, metrics
from cipot_torch._support.tensors import allocate

from .measure import Work

Rows = list[dict[str, Any]]


class Settings(NamedTuple):
    device: torch.device
    dtype: torch.dtype
    subjects: int
    grid: int
    repeats: int
    loop_subjects: int


class Cohort(NamedTuple):
    curves: Tensor
    times: Tensor
    event: Tensor
    duration: Tensor


def cohort(settings: Settings, seed: int = 0) -> Cohort:
    """Weibull curves with hazards 1.5 times too high, and about half of the subjects censored."""
    generator = torch.Generator().manual_seed(seed)
    n = settings.subjects
    rate = (0.7 * torch.randn(n, generator=generator)).exp()
    failure = (torch.empty(n).exponential_(generator=generator) / rate) ** (1 / 1.5)
    censoring = 1.8 * torch.rand(n, generator=generator)
    times = torch.linspace(0, 2, settings.grid)
    curves = torch.outer(-1.5 * rate, times**1.5).exp_().to(settings.dtype)
    parts = curves, times, failure <= censoring, torch.minimum(failure, censoring)
    return Cohort(*(part.to(settings.device) for part in parts))


def fair_copy(curves: torch.Tensor) -> torch.Tensor:
    """One read and one write, into memory that is allocated as our results are."""
    dtype = torch.promote_types(curves.dtype, torch.float32)
    return allocate(curves.shape, dtype, curves.device).copy_(curves)


CALIBRATORS: dict[str, Callable[..., Any]] = {
    "CiPOT": CiPOT,
    "resolution": partial(CiPOT, resolution=0.01),
    "iterated": partial(CiPOT, censoring="iterated"),
    "group": GroupCiPOT,
    "local": LocalCiPOT,
    "auto": AutoCiPOT,
}


def keys_for(name: str, data: Cohort) -> dict[str, Tensor]:
    group = torch.arange(len(data.event), device=data.event.device) % 4
    return {"group": group} if name == "group" else {}


def calibrator_works(name: str, data: Cohort) -> dict[str, Work]:
    make, keys = CALIBRATORS[name], keys_for(name, data)
    fitted = make().fit(*data, **keys)
    return {
        "fit": lambda: make().fit(*data, **keys),
        "forward": lambda: fitted(data.curves, data.times, **keys),
        "inverse": lambda: fitted.inverse(data.curves, data.times, **keys),
    }


def own_scores(data: Cohort) -> Tensor:
    return functional.survival_at(data.curves, data.times, data.duration[:, None])[:, 0]


def metric_works(data: Cohort) -> dict[str, Work]:
    scores, event, outcomes = own_scores(data), data.event, data[2:]
    medians = functional.inverse_survival(data.curves, data.times, 0.5)
    risk, group = -medians, keys_for("group", data)["group"]
    features = torch.randn(len(event), 20, generator=torch.Generator().manual_seed(0))
    features, survival = features.to(event.device), functional.survival_at(*data[:2], 1)
    return {
        "Cal_margin": lambda: metrics.marginal_calibration(scores, event),
        "D-calibration": lambda: metrics.d_calibration(scores, event),
        "group calibration": lambda: metrics.group_calibration(scores, event, group),
        "Cal_ws": lambda: metrics.worst_slab_calibration(scores, event, features),
        "calibration at a horizon": lambda: metrics.horizon_calibration(survival, *outcomes, 1),
        "Harrell": lambda: metrics.concordance(risk, *outcomes),
        "Antolini": lambda: metrics.antolini_concordance(*data),
        "AUROC": lambda: metrics.auroc(risk, *outcomes, 1),
        "Brier": lambda: metrics.brier_score(*data, 1),
        "IBS": lambda: metrics.integrated_brier_score(*data),
        "MAE-PO": lambda: metrics.mae_pseudo_observation(medians, *outcomes, *outcomes),
        "Kaplan-Meier": lambda: metrics.kaplan_meier(*outcomes),
    }
