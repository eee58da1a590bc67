"""The calibrators and metrics at one size, beside their yardsticks."""

from functools import partial

import torch

from cipot_torch import CiPOT, functional

from .. import reference
from . import measure
from .workload import CALIBRATORS, Rows, Settings, calibrator_works, cohort, metric_works


def core(settings: Settings) -> Rows:
    """Fit, forward and inverse, beside the plain algorithm and a clone."""
    data, device = cohort(settings), settings.device
    calibrator = CiPOT().fit(*data)
    works: dict[str, measure.Work] = {"clone": data.curves.clone, **calibrator_works("CiPOT", data)}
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


def compiled(settings: Settings) -> Rows:
    """Forward under `torch.compile`, which needs a compiler."""
    data = cohort(settings)
    forward = torch.compile(CiPOT().fit(*data), fullgraph=True)
    works: dict[str, measure.Work] = {
        "clone": data.curves.clone,
        "compiled forward": partial(forward, data.curves, data.times),
    }
    return measure.table(works, settings.device, settings.repeats, beside="clone")


def calibrators(settings: Settings) -> Rows:
    """Each calibrator beside the default one."""
    data, rows = cohort(settings), []
    works = {name: calibrator_works(name, data) for name in CALIBRATORS}
    for call in ("fit", "forward", "inverse"):
        chosen = {name: own[call] for name, own in works.items()}
        table = measure.table(chosen, settings.device, settings.repeats, "CiPOT", memory=True)
        rows += [{"call": call, **row} for row in table]
    return rows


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
