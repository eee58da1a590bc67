"""One draw of subjects, with each calibrator's distance to the truth."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from cipot_torch import AutoCiPOT, CiPOT, GroupCiPOT, LocalCiPOT, functional, metrics

from .cases import CASES, Subjects, draw, predict, study, weibull

TEST_SUBJECTS = 2000
CALIBRATORS: dict[str, Callable[[], Any]] = {
    "raw": lambda: None,
    "cipot": CiPOT,
    "iterated": lambda: CiPOT(censoring="iterated"),
    "group": GroupCiPOT,
    "group iterated": lambda: GroupCiPOT(censoring="iterated"),
    "local": LocalCiPOT,
    "auto": AutoCiPOT,
    "auto with noise": AutoCiPOT,
}


def _given(name: str, error: str, subjects: Subjects) -> dict[str, Tensor]:
    """What a calibrator is told about each subject."""
    if name.startswith("group"):
        return {"group": subjects.group}
    columns = [subjects.group[:, None]] if error == "opposite groups" else []
    columns += [subjects.noise] if "noise" in name else []
    return {"features": torch.cat(columns, 1)} if columns and name.startswith("auto") else {}


def trial(
    error: str, censored: float, size: int, seed: int, calibrators: Mapping[str, Callable[[], Any]]
) -> dict[str, dict[str, float]]:
    """For each calibrator: RMS distance to the truth, and on the true event times Cal_margin and
    the coverage of a 90% lower bound and of an 80% interval."""
    censored = CASES[error].censored or censored
    end, follow_up = study(censored)
    fitting = draw(size, end, 2 * seed + 2, error)
    test = draw(TEST_SUBJECTS, end, 2 * seed + 3, error)
    data = *predict(error, fitting, censored, seed), fitting.event, fitting.duration
    curves, times = predict(error, test, censored, seed)
    at = torch.linspace(0, follow_up, 21, dtype=torch.float64)[1:]
    at = times if error == "four bins" else at
    truth = (-CASES[error].truth(test.x[:, None], test.group[:, None], at)).exp()
    at = torch.cat([at.expand(TEST_SUBJECTS, -1), test.failure[:, None]], dim=1)
    results, everyone = {}, torch.ones(TEST_SUBJECTS)
    for name, make in calibrators.items():
        read: Any = make() or functional.survival_at
        if read is not functional.survival_at:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # small and hard sets are part of the experiment
                read.fit(*data, **_given(name, error, fitting))
        values = read(curves, times, at, **_given(name, error, test))
        groups = metrics.group_calibration(values[:, -1], everyone, test.group)
        invert: Any = getattr(read, "inverse", functional.inverse_survival)
        low, high = invert(curves, times, [0.9, 0.1], **_given(name, error, test)).T
        results[name] = {
            "distance": (values[:, :-1] - truth).square().mean().sqrt().item(),
            "true_cal": metrics.marginal_calibration(values[:, -1], everyone).item(),
            "worst_group_cal": max(groups.values()).item(),
            "after_lower_bound": (test.failure >= low).double().mean().item(),
            "in_interval": ((test.failure >= low) & (test.failure <= high)).double().mean().item(),
        }
    return results


def rounded_trial(size: int, seed: int) -> dict[str, float]:
    """Distance to the truth of a right model, when durations are one of four steps."""
    step = study(0.5)[1] / 4
    subjects, times = draw(size, 1, seed), step * torch.arange(5, dtype=torch.float64)
    stop = step * torch.randint(1, 5, (size,), generator=torch.Generator().manual_seed(seed + 1))
    failure = (subjects.failure / step).ceil() * step
    curves = (-weibull(subjects.x[:, None], subjects.group, times)).exp()
    data = curves, times, failure <= stop + step / 2, failure.minimum(stop.double())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Durations are heavily tied")
        fits: dict[str, Any] = {
            "cipot": CiPOT().fit(*data),
            "resolution": CiPOT(resolution=step).fit(*data),
        }
    fits["auto with resolution"] = AutoCiPOT(resolution=step).fit(*data)
    errors = {name: (fit(curves, times) - curves)[:, 1:] for name, fit in fits.items()}
    return {name: error.square().mean().sqrt().item() for name, error in errors.items()}
