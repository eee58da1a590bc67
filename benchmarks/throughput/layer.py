"""The calibrators and metrics at one size, beside their yardsticks."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import torch

from cipot_torch import AutoCiPOT, CiPOT, functional
from cipot_torch._kernels.back_ends import SWITCH

from .. import reference
from . import measure
from .workload import (
    CALIBRATORS,
    Rows,
    Settings,
    calibrator_works,
    cohort,
    fair_copy,
    metric_works,
)


def by_reference(work: measure.Work) -> object:
    with mock.patch.dict(os.environ, {SWITCH: "reference"}):
        return work()


def unfused(settings: Settings) -> Rows:
    """The reference, which serves where no fused kernel does."""
    data = cohort(settings)
    works: dict[str, measure.Work] = {
        f"{name} {call}": partial(by_reference, work)
        for name in ("CiPOT", "auto")
        for call, work in calibrator_works(name, data).items()
    }
    works = {"copy": partial(fair_copy, data.curves), **works}
    return measure.table(works, settings.device, min(3, settings.repeats), "copy", memory=True)


def plain(settings: Settings) -> Rows:
    """The paper's algorithm in SciPy, and one call of `numpy.interp`, on the host."""
    data = cohort(settings)
    calibrator, ours = CiPOT().fit(*data), calibrator_works("CiPOT", data)
    curves, times = data.curves.cpu().double().numpy(), data.times.cpu().numpy()
    event, duration = data.event.cpu().numpy(), data.duration.cpu().numpy()
    found, few = calibrator.percentiles.numpy(), slice(settings.loop_subjects)
    seconds = measure.seconds(
        {
            **ours,
            "copy": partial(fair_copy, data.curves),
            "interp": partial(np.interp, curves, np.r_[0, found, 1], np.linspace(0, 1, 21)),
        },
        settings.device,
        settings.repeats,
    )
    host, scale = torch.device("cpu"), len(curves) / len(curves[few])
    scored = partial(reference.scores, curves[few], times, duration[few])
    solved = partial(reference.percentiles, np.resize(scored(), len(curves)), event)
    inverted = partial(reference.inverse, curves[few], times, found.tolist())
    theirs = [
        ("forward", "numpy.interp", seconds["interp"]),
        ("fit", "SciPy", scale * measure.once(scored, host) + measure.once(solved, host)),
        ("inverse", "SciPy", scale * measure.once(inverted, host)),
    ]
    return [
        {
            "work": work,
            "by": by,
            "copies": time / seconds["copy"],
            "time / ours": time / seconds[work],
        }
        for work, by, time in theirs
    ]


@torch.no_grad()
def single(settings: Settings) -> Rows:
    """One subject, beside a square linear layer on the same row."""
    data = cohort(settings._replace(subjects=1000))
    row, five = data.curves[:1].clone(), torch.linspace(0.2, 1.8, 5).to(data.times)
    layer = torch.nn.Linear(settings.grid, settings.grid).to(row)
    calls: dict[str, measure.Work] = {"nn.Linear": partial(layer, row)}
    for kind in (CiPOT, AutoCiPOT):
        calibrator, name = kind().fit(*data), kind.__name__
        calls[f"{name}: forward"] = partial(calibrator, row, data.times)
        calls[f"{name}: five times"] = partial(calibrator, row, data.times, five)
        calls[f"{name}: the median"] = partial(calibrator.inverse, row, data.times, 0.5)

    def hundred(call: measure.Work) -> None:
        for _ in range(100):
            call()

    works = {name: partial(hundred, call) for name, call in calls.items()}
    seconds = measure.seconds(works, settings.device, 5 * settings.repeats)
    return [
        {"work": name, "microseconds": 1e4 * time, "time / nn.Linear": time / seconds["nn.Linear"]}
        for name, time in seconds.items()
    ]


def compiled(settings: Settings) -> Rows:
    """Forward under `torch.compile`, which needs a C++ compiler."""
    data = cohort(settings)
    forward = torch.compile(CiPOT().fit(*data), fullgraph=True)
    works: dict[str, measure.Work] = {
        "copy": partial(fair_copy, data.curves),
        "compiled forward": partial(forward, data.curves, data.times),
    }
    return measure.table(works, settings.device, settings.repeats, beside="copy")


def calibrators(settings: Settings) -> Rows:
    """Each calibrator beside the default one."""
    data, rows = cohort(settings), []
    works = {name: calibrator_works(name, data) for name in CALIBRATORS}
    few = cohort(settings._replace(subjects=settings.subjects // 3))
    for call in ("fit", "forward", "inverse"):
        chosen = {name: own[call] for name, own in works.items()}
        if call == "fit" and len(few.event) > 999:
            most = CiPOT(999, censoring="iterated")
            chosen["iterated, 999 levels, N / 3"] = partial(most.fit, *few)
        table = measure.table(chosen, settings.device, settings.repeats, "CiPOT", memory=True)
        rows += [{"call": call, **row} for row in table]
    return rows


def rivals(settings: Settings) -> Rows:
    """The paper's comparison with CSD, at its 19 levels, on a tenth of the subjects."""
    from baselines.csd import CSD  # which brings Lightning, and would swell `stream`'s process

    data = cohort(settings._replace(device=torch.device("cpu"), subjects=settings.subjects // 10))
    makers: dict[str, Callable[[], Any]] = {
        "CSD": partial(CSD, data.event, data.duration, 19),
        "CiPOT, R = 1,000": partial(CiPOT, repetitions=1000),
        "CiPOT": CiPOT,
        "AutoCiPOT": AutoCiPOT,
    }
    fits = {name: partial(make().fit, *data) for name, make in makers.items()}
    calls = {name: partial(fit(), *data[:2]) for name, fit in fits.items()}
    return [
        {"call": call, **row}
        for call, works in [("fit", fits), ("forward", calls)]
        for row in measure.table(works, data.curves.device, min(3, settings.repeats), "CSD", True)
    ]


def scoring(settings: Settings) -> Rows:
    """Each curve at its subject's time, beside SurvivalEVAL's function for that, by subject."""
    from SurvivalEVAL.evaluations.util import predict_prob_from_curve

    data, rows = cohort(settings), []
    few = slice(settings.loop_subjects)
    curves, times = data.curves[few].cpu().double().numpy(), data.times.cpu().double().numpy()
    pairs = list(zip(curves, data.duration[few].tolist()))

    def theirs(method: str) -> list[float]:
        return [predict_prob_from_curve(curve, times, time, method) for curve, time in pairs]

    for method in ("linear", "pchip"):
        ours = partial(functional.survival_at, *data[:2], data.duration[:, None], method)
        works: dict[str, measure.Work] = {"ours": ours, "theirs": partial(theirs, method.title())}
        seconds = measure.seconds(works, settings.device, min(3, settings.repeats))
        scaled = seconds["theirs"] * settings.subjects / len(pairs)
        difference = ours()[few, 0].cpu() - torch.tensor(theirs(method.title()))
        rows.append(
            {
                "interpolation": method,
                "ms": 1000 * seconds["ours"],
                "SurvivalEVAL / time": scaled / seconds["ours"],
                "largest difference": difference.abs().max().item(),
            }
        )
    return rows


def metrics(settings: Settings) -> Rows:
    from lifelines.utils import concordance_index

    data = cohort(settings)
    works = metric_works(data)
    for size in (1_200, 10_000):
        if size < settings.subjects:
            small = cohort(settings._replace(subjects=size))
            works[f"Cal_ws, {size:,} subjects"] = metric_works(small)["Cal_ws"]
    medians = functional.inverse_survival(data.curves, data.times, 0.5)
    arrays = (part.cpu().numpy() for part in (data.duration, medians, data.event))
    works["Harrell in lifelines"] = partial(concordance_index, *arrays)
    return measure.table(works, settings.device, min(3, settings.repeats), "Harrell", memory=True)
