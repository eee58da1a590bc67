"""What the throughput benchmark measures. Each suite returns the rows of a table."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cipot_torch import CiPOT

from . import measure, reference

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


def core(settings: Settings) -> Rows:
    """Fit, forward and inverse, beside the plain algorithm and a clone."""
    data, device = cohort(settings), settings.device
    calibrator = CiPOT().fit(*data)
    works: dict[str, measure.Work] = {
        "clone": data.curves.clone,
        "fit": lambda: CiPOT().fit(*data),
        "forward": lambda: calibrator(data.curves, data.times),
        "inverse": lambda: calibrator.inverse(data.curves, data.times),
    }
    memory = {name: measure.peak_megabytes(work, device) for name, work in works.items()}
    seconds = measure.seconds(works, device, settings.repeats)

    curves, times = data.curves.cpu().double().numpy(), data.times.cpu().numpy()
    event, duration = data.event.cpu().numpy(), data.duration.cpu().numpy()
    found, few = calibrator.percentiles.numpy(), curves[: settings.loop_subjects]
    plain: dict[str, measure.Work] = {
        "fit": lambda: reference.percentiles(reference.scores(curves, times, duration), event),
        "forward": lambda: reference.calibrate(curves, found),
        "inverse": lambda: reference.inverse(few, times, found.tolist()),
    }
    for name, work in plain.items():
        scale = len(curves) / len(few) if name == "inverse" else 1
        seconds[f"plain {name}"] = measure.once(work, torch.device("cpu")) * scale
    return [
        {
            "work": name,
            "ms": 1000 * time,
            "curves/s": settings.subjects / time,
            "time / clone": time / seconds["clone"],
            "plain / time": seconds[f"plain {name}"] / time if name in plain else None,
            "extra MB": memory.get(name),
        }
        for name, time in seconds.items()
    ]


SUITES: dict[str, Callable[[Settings], Rows]] = {"core": core}
