"""Known truths for competing causes, a case-cohort sample and delayed entry."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cipot_torch import AutoCiPOT, CompetingRisks, evaluate

TIMES = torch.linspace(0, 2, 41, dtype=torch.float64)
_SHAPES = torch.tensor([1.5, 1.0, 0.8], dtype=torch.float64)
_SUBCOHORT = 0.1  # the share of those without an event who are sampled


class Sample(NamedTuple):
    truth: Tensor  # survival curves [N, T], or the incidence [N, K, T]
    wrong: Tensor  # a model's
    event: Tensor
    duration: Tensor
    design: dict[str, Any]  # any `weight` or `entry`


def _draws(count: int, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """Standard normal, exponential and uniform numbers, each [count, 3]."""
    generator, blank = torch.Generator().manual_seed(seed), TIMES.new_empty(count, 3)
    return (
        blank.clone().normal_(generator=generator),
        blank.clone().exponential_(generator=generator),
        blank.uniform_(generator=generator),
    )


def _incidence(rates: Tensor, shapes: Tensor) -> Tensor:
    """Of Weibull hazards, by the midpoint rule on a grid that is ten times finer."""
    fine = torch.linspace(0, 2, 401, dtype=torch.float64)
    hazard = rates[..., None] * fine ** shapes[:, None]
    alive = (-(hazard[..., 1:] + hazard[..., :-1]).sum(1, keepdim=True) / 2).exp()
    return torch.nn.functional.pad((alive * hazard.diff()).cumsum(2), (1, 0))[..., ::10]


def three_causes(count: int, seed: int) -> Sample:
    """The model doubles one cause's hazard, is too timid of the next and misshapes the third."""
    normal, exponential, uniform = _draws(count, seed)
    x, z = normal[:, :2].T
    risks = torch.stack([0.8 * x, 0.7 * z - 0.4 * x, 0.5 * z], 1)
    rates = TIMES.new_tensor([0.3, 0.25, 0.15]) * risks.exp()
    said = TIMES.new_tensor([0.6, 0.15, 0.15]) * (TIMES.new_tensor([1, 0.5, 1]) * risks).exp()
    (failure, cause), stop = ((exponential / rates) ** (1 / _SHAPES)).min(1), 3 * uniform[:, 0]
    curves = _incidence(rates, _SHAPES), _incidence(said, TIMES.new_tensor([1.5, 1.0, 1.6]))
    return Sample(*curves, (cause + 1) * (failure <= stop), failure.minimum(stop), {})


def _one_cause(rate: Tensor, too_high: float, exponential: Tensor, stop: Tensor) -> Sample:
    failure, hazard = (exponential / rate) ** (1 / 1.5), rate[:, None] * TIMES**1.5
    curves = (-hazard).exp(), (-too_high * hazard).exp()
    return Sample(*curves, failure <= stop, failure.minimum(stop), {})


def _first(sample: Sample, kept: Tensor, count: int, **design: Tensor) -> Sample:
    rows = kept.nonzero()[:count, 0]
    truth, wrong, event, duration = (part[rows] for part in sample[:4])
    return Sample(truth, wrong, event, duration, {k: own[rows] for k, own in design.items()})


def case_cohort(count: int, seed: int) -> Sample:
    """Everyone with an event, and a tenth of the others. The model's hazards are trebled."""
    normal, exponential, uniform = _draws(12 * count, seed)
    cohort = _one_cause(0.03 * normal[:, 0].exp(), 3, exponential[:, 0], 3 * uniform[:, 0])
    weight = torch.where(cohort.event, 1, 1 / _SUBCOHORT).double()
    return _first(cohort, cohort.event | (uniform[:, 1] < _SUBCOHORT), count, weight=weight)


def delayed_entry(count: int, seed: int) -> Sample:
    """Four in five enter late, if they live to. The model's hazards are halved."""
    normal, exponential, uniform = _draws(3 * count, seed)
    entry = (1.5 * uniform[:, 1] - 0.3).clamp(min=0)
    cohort = _one_cause(0.5 * normal[:, 0].exp(), 0.5, exponential[:, 0], entry + 2 * uniform[:, 0])
    return _first(cohort, cohort.duration > entry, count, entry=entry)


DESIGNS: dict[str, Callable[[int, int], Sample]] = {
    "three causes": three_causes,
    "case-cohort": case_cohort,
    "delayed entry": delayed_entry,
}


def trial(name: str, size: int, seed: int) -> dict[str, float]:
    """RMS distances to the truth, and whether true curves get "neither" for any cause."""
    fitting, test = (DESIGNS[name](size, 2 * seed + k) for k in range(2))
    causes = [1, 2, 3] if test.truth.ndim == 3 else [None]

    def fitted(curves: Tensor, **design: Tensor) -> Any:
        kind = CompetingRisks if causes[0] else AutoCiPOT
        return kind().fit(curves, TIMES, fitting.event, fitting.duration, **design)

    def distance(curves: Tensor) -> float:
        squares = (curves - test.truth).square().flatten(1).mean(1)
        weight = test.design.get("weight", torch.ones_like(squares))
        return float(squares @ weight / weight.sum()) ** 0.5

    def refused(calibrator: Any) -> float:
        data = test.truth, TIMES, test.event, test.duration, calibrator
        reports = [evaluate(*data, resamples=0, cause=k, **test.design) for k in causes]
        return float(any(report.verdict == "neither" for report in reports))

    found = {
        "raw": distance(test.wrong),
        "calibrated": distance(fitted(fitting.wrong, **fitting.design)(test.wrong, TIMES)),
    }
    if fitting.design:
        with warnings.catch_warnings(action="ignore"):
            found["design ignored"] = distance(fitted(fitting.wrong)(test.wrong, TIMES))
    right = fitted(fitting.truth, **fitting.design)
    found["harm to true curves"] = distance(right(test.truth, TIMES))
    return found | {"refused alone": refused(None), "refused with a calibrator": refused(right)}
