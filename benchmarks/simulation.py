"""Calibrators against known true curves, across model errors, censoring and sample sizes."""

import argparse
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor
from tqdm.auto import tqdm

from cipot_torch import CiPOT, GroupCiPOT, LocalCiPOT, functional, metrics
from cipot_torch._calibrators.base import method_of

from .tables import markdown

SHAPE = 1.5
TEST_SUBJECTS = 2000
# The true cumulative hazard is exp(x) * t ** SHAPE. Each entry is a model's own.
ERRORS: dict[str, Callable[[Tensor, Tensor, Tensor], Tensor]] = {
    "none": lambda x, group, t: x.exp() * t**SHAPE,
    "hazard high": lambda x, group, t: 2 * x.exp() * t**SHAPE,
    "hazard low": lambda x, group, t: 0.5 * x.exp() * t**SHAPE,
    "wrong shape": lambda x, group, t: x.exp() * t**0.8,
    "too sure": lambda x, group, t: (1.6 * x).exp() * t**SHAPE,
    "too timid": lambda x, group, t: (0.5 * x).exp() * t**SHAPE,
    "forced to 0": lambda x, group, t: x.exp() * t**SHAPE,
    "opposite groups": lambda x, group, t: (0.5 + 1.5 * group) * x.exp() * t**SHAPE,
}
CALIBRATORS: dict[str, Callable[[], Any]] = {
    "raw": lambda: None,
    "cipot": CiPOT,
    "iterated": lambda: CiPOT(censoring="iterated"),
    "group": GroupCiPOT,
    "group iterated": lambda: GroupCiPOT(censoring="iterated"),
    "local": LocalCiPOT,
}


class Subjects(NamedTuple):
    x: Tensor
    group: Tensor
    failure: Tensor
    event: Tensor
    duration: Tensor


def draw(count: int, study_end: float, seed: int) -> Subjects:
    """Censoring times are uniform up to `study_end`."""
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(count, generator=generator, dtype=torch.float64)
    failure = (torch.empty_like(x).exponential_(generator=generator) / x.exp()) ** (1 / SHAPE)
    stop = study_end * torch.rand(count, generator=generator, dtype=torch.float64)
    group = torch.randint(2, (count,), generator=generator)
    return Subjects(x, group, failure, failure <= stop, failure.minimum(stop))


@cache
def study(censored: float) -> tuple[float, float]:
    """The study's end that censors this share, and follow-up: the durations' 95th percentile."""
    subjects = draw(200_000, 1, 0)
    stop = torch.rand(200_000, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    end = (subjects.failure / stop).quantile(1 - censored).item()
    return end, subjects.failure.minimum(end * stop).quantile(0.95).item()


def predict(error: str, subjects: Subjects, follow_up: float) -> tuple[Tensor, Tensor]:
    times = torch.linspace(0, 1, 50, dtype=torch.float64) ** 2 * follow_up
    if error != "forced to 0":
        times = torch.cat([times, follow_up * torch.logspace(0.05, 2, 40, dtype=torch.float64)])
    curves = (-ERRORS[error](subjects.x[:, None], subjects.group[:, None], times)).exp()
    if error == "forced to 0":  # as if every event happened within follow-up
        curves = (curves - curves[:, -1:]) / (1 - curves[:, -1:])
    return curves, times


def trial(
    error: str, censored: float, size: int, seed: int, calibrators: Mapping[str, Callable[[], Any]]
) -> dict[str, dict[str, float]]:
    """For each calibrator: RMS distance to the truth, and Cal_margin on the true event times."""
    end, follow_up = study(censored)
    fitting, test = draw(size, end, 2 * seed + 2), draw(TEST_SUBJECTS, end, 2 * seed + 3)
    data = *predict(error, fitting, follow_up), fitting.event, fitting.duration
    curves, times = predict(error, test, follow_up)
    at = torch.linspace(0, follow_up, 21, dtype=torch.float64)[1:]
    truth = (-ERRORS["none"](test.x[:, None], test.group, at)).exp()
    at = torch.cat([at.expand(TEST_SUBJECTS, -1), test.failure[:, None]], dim=1)
    results, everyone = {}, torch.ones(TEST_SUBJECTS)
    for name, make in calibrators.items():
        calibrator = make()
        if calibrator is None:
            values = functional.survival_at(curves, times, at)
        elif isinstance(calibrator, GroupCiPOT):
            values = calibrator.fit(*data, group=fitting.group)(curves, times, at, group=test.group)
        else:
            values = calibrator.fit(*data)(curves, times, at)
        groups = metrics.group_calibration(values[:, -1], everyone, test.group)
        results[name] = {
            "distance": (values[:, :-1] - truth).square().mean().sqrt().item(),
            "true_cal": metrics.marginal_calibration(values[:, -1], everyone).item(),
            "worst_group_cal": max(groups.values()).item(),
        }
    return results


def rounded_trial(size: int, seed: int) -> dict[str, float]:
    """Distance to the truth of a right model, when durations are one of four steps."""
    step = study(0.5)[1] / 4
    subjects, times = draw(size, 1, seed), step * torch.arange(5, dtype=torch.float64)
    stop = step * torch.randint(1, 5, (size,), generator=torch.Generator().manual_seed(seed + 1))
    failure = (subjects.failure / step).ceil() * step
    curves = (-ERRORS["none"](subjects.x[:, None], subjects.group, times)).exp()
    data = curves, times, failure <= stop + step / 2, failure.minimum(stop.double())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Durations are heavily tied")
        fits = {"cipot": CiPOT().fit(*data), "resolution": CiPOT(resolution=step).fit(*data)}
    errors = {name: (fit(curves, times) - curves)[:, 1:] for name, fit in fits.items()}
    return {name: error.square().mean().sqrt().item() for name, error in errors.items()}


def candidates() -> dict[str, Callable[[], Any]]:
    """The priors and numbers of anchors that `--tune` compares."""

    def variant(kind: Any, prior: str, subjects: int, **options: Any) -> Callable[[], Any]:
        def make() -> Any:
            calibrator = kind(**options)
            setattr(method_of(calibrator), prior, subjects)
            return calibrator

        return make

    pooled = {
        f"iterated, prior {m}": variant(CiPOT, "prior", m, censoring="iterated")
        for m in (2, 5, 10, 20, 40)
    }
    return pooled | {
        f"local, prior {m}, {a} anchors": variant(LocalCiPOT, "anchor_prior", m, anchors=a)
        for m, a in product((3, 10, 30, 100), (3, 5, 8))
    }


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.simulation", description=__doc__)
    parser.add_argument("--repeats", type=int, default=10)
    parser.add_argument("--sizes", type=int, nargs="+", default=[100, 500, 3000])
    parser.add_argument("--censored", type=float, nargs="+", default=[0.2, 0.5, 0.8])
    parser.add_argument("--tune", action="store_true", help="compare priors, on other seeds")
    parser.add_argument("--output", type=Path, help="write the means as CSV here")
    options = parser.parse_args(arguments)
    if min(options.repeats, *options.sizes) < 1 or not all(0 < c < 1 for c in options.censored):
        parser.error("repeats and sizes must be positive, and --censored between 0 and 1")
    calibrators, first = (candidates(), 10**6) if options.tune else (CALIBRATORS, 0)
    seeds = range(first, first + options.repeats)
    cell = ["error", "censored", "size"]
    cases = list(product(ERRORS, options.censored, options.sizes, seeds))
    rows = [
        {**dict(zip(cell, (error, censored, size))), "method": method, **values}
        for error, censored, size, seed in tqdm(cases, disable=None)
        for method, values in trial(error, censored, size, seed, calibrators).items()
    ]
    keys = ["method"] if options.tune else [*cell, "method"]
    means = pd.DataFrame(rows).groupby(keys, sort=False)[list(rows[0])[4:]].mean()
    if options.output:
        means.to_csv(options.output, float_format="%.4g")
    if options.tune:
        print(markdown(means.reset_index().to_dict("records")))
        return
    for measure in means:
        table = means[measure].unstack()[list(calibrators)].reset_index()
        print(f"{measure}\n\n{markdown(table.to_dict('records'))}\n")
    rounded = pd.DataFrame([rounded_trial(20_000, 2 * seed) for seed in seeds]).mean()
    print(f"distance on four time steps, 20,000 subjects\n\n{markdown([rounded.to_dict()])}")


if __name__ == "__main__":
    main()
