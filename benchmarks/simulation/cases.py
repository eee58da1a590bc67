"""True curves, subjects drawn from them, and models that are wrong in known ways."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

SHAPE = 1.5
Hazard = Callable[[Tensor, Tensor, Tensor], Tensor]  # the cumulative one, of x, group and time


def weibull(x: Tensor, group: Tensor, t: Tensor) -> Tensor:
    return x.exp() * t**SHAPE


def doubled(x: Tensor, group: Tensor, t: Tensor) -> Tensor:
    return 2 * weibull(x, group, t)


def log_normal(x: Tensor, group: Tensor, t: Tensor) -> Tensor:
    return -torch.special.log_ndtr(-(t.log() + x / SHAPE + 0.3) / 0.6)


def with_cure(x: Tensor, group: Tensor, t: Tensor) -> Tensor:
    return -(0.3 + 0.7 * (-weibull(x, group, t)).exp()).log()


def early_and_late(x: Tensor, group: Tensor, t: Tensor, sure: float = 1) -> Tensor:
    """x drives the hazard up to the time 0.3, and the group from then on."""
    early = (sure * x).exp() * t.clamp(max=0.3)
    return early + (sure * (2 * group - 1 - 0.3 * x)).exp() * (t - 0.3).clamp(min=0)


def overlapping(x: Tensor, group: Tensor, t: Tensor, sure: float = 1) -> Tensor:
    """x drives an early hazard, which fades, and the group a late one."""
    early = 0.3 * (sure * x).exp() * (1 - (-8 * t).exp())
    return early + 0.5 * (sure * (2 * group - 1 - 0.3 * x)).exp() * t**2


class Case(NamedTuple):
    model: Hazard = weibull
    truth: Hazard = weibull
    dropout: float = 0.0  # censoring times are scaled by exp(-dropout * x)
    censored: float | None = None  # in place of the share that is asked for


CASES = {
    "none": Case(),
    "hazard high": Case(doubled),
    "hazard low": Case(lambda x, group, t: 0.5 * weibull(x, group, t)),
    "wrong shape": Case(lambda x, group, t: x.exp() * t**0.8),
    "too sure": Case(lambda x, group, t: weibull(1.6 * x, group, t)),
    "too timid": Case(lambda x, group, t: weibull(0.5 * x, group, t)),
    "forced to 0": Case(),
    "opposite groups": Case(lambda x, group, t: (0.5 + 1.5 * group) * weibull(x, group, t)),
    "not proportional": Case(truth=log_normal),
    "cure fraction": Case(truth=with_cure),
    "forest": Case(),
    "censoring by risk": Case(doubled, dropout=0.8),
    "1% events": Case(doubled, censored=0.99),
    "early and late": Case(
        lambda x, group, t: 1.5 * early_and_late(x, group, t, 0.5), early_and_late
    ),
    "early and late, overlapping": Case(
        lambda x, group, t: 1.5 * overlapping(x, group, t, 0.5), overlapping
    ),
    "four bins": Case(),
}


class Subjects(NamedTuple):
    x: Tensor
    group: Tensor
    failure: Tensor
    event: Tensor
    duration: Tensor
    noise: Tensor  # [N, 20]


def draw(count: int, study_end: float, seed: int, name: str = "none") -> Subjects:
    """Censoring times are uniform up to `study_end`."""
    case, generator = CASES[name], torch.Generator().manual_seed(seed)
    x = torch.randn(count, generator=generator, dtype=torch.float64)
    hazard = torch.empty_like(x).exponential_(generator=generator)
    stop = study_end * torch.rand(count, generator=generator, dtype=torch.float64)
    group = torch.randint(2, (count,), generator=generator)
    failure, stop = (hazard / x.exp()) ** (1 / SHAPE), stop * (-case.dropout * x).exp()
    if case.truth is not weibull:
        log_time = torch.zeros_like(x)
        for step in range(40):
            log_time += 8 * 0.5**step * (hazard - case.truth(x, group, log_time.exp())).sign()
        failure = log_time.exp()
    noise = torch.randn(count, 20, generator=generator)
    return Subjects(x, group, failure, failure <= stop, failure.minimum(stop), noise)


@cache
def study(censored: float) -> tuple[float, float]:
    """The study's end that censors this share, and follow-up: the durations' 95th percentile."""
    subjects = draw(200_000, 1, 0)
    stop = torch.rand(200_000, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    end = (subjects.failure / stop).quantile(1 - censored).item()
    return end, subjects.failure.minimum(end * stop).quantile(0.95).item()


def cuts(censored: float) -> Tensor:
    """Of four bins: the quartiles of the events, and the end of the study."""
    subjects = draw(20_000, study(censored)[0], 0)
    return subjects.duration[subjects.event].quantile(torch.arange(1, 5, dtype=torch.float64) / 4)


def predict(name: str, subjects: Subjects, censored: float, seed: int) -> tuple[Tensor, Tensor]:
    if name == "forest":
        forest = _forest(censored, seed)
        curves = forest.predict_survival_function(_seen_by_forest(subjects), return_array=True)
        return torch.tensor(curves), torch.tensor(forest.unique_times_)
    follow_up = study(censored)[1]
    times = torch.linspace(0, 1, 50, dtype=torch.float64) ** 2 * follow_up
    if name == "four bins":
        times = cuts(censored)
    elif name != "forced to 0":
        times = torch.cat([times, follow_up * torch.logspace(0.05, 2, 40, dtype=torch.float64)])
    curves = (-CASES[name].model(subjects.x[:, None], subjects.group[:, None], times)).exp()
    if name == "forced to 0":  # as if every event happened within follow-up
        curves = (curves - curves[:, -1:]) / (1 - curves[:, -1:])
    return curves, times


@cache
def _forest(censored: float, seed: int) -> Any:
    from sksurv.ensemble import RandomSurvivalForest
    from sksurv.util import Surv

    train = draw(400, study(censored)[0], 10**9 + seed)
    forest = RandomSurvivalForest(20, min_samples_leaf=15, random_state=seed)
    return forest.fit(_seen_by_forest(train), Surv.from_arrays(train.event, train.duration))


def _seen_by_forest(subjects: Subjects) -> Any:
    return torch.cat([subjects.x[:, None], subjects.noise[:, :4]], 1).numpy()
