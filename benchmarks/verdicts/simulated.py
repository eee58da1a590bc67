"""Simulated cohorts: right models, wrong ones and mistaken input."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd
import torch

from cipot_torch import AutoCiPOT, CiPOT, adapters, evaluate

TIMES = torch.linspace(0, 4, 50, dtype=torch.float64)


class Data(NamedTuple):
    curves: Any
    times: Any
    event: Any
    duration: Any


def draw(
    size: int, seed: int, hazard: float = 2, sure: float = 1, rate: float = 1, dropout: float = 0
) -> Data:
    """The true hazard is `rate` exp(x), and the model's is `hazard` `rate` exp(`sure` x).

    Subjects drop out at `dropout` times their true hazard, and at a uniform time up to 4.
    """
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(size, generator=generator, dtype=torch.float64)
    failure = torch.empty_like(x).exponential_(generator=generator) / (rate * x.exp())
    stop = 4 * torch.rand(size, generator=generator, dtype=torch.float64)
    leaving = torch.empty_like(x).exponential_(generator=generator) / (dropout * rate * x.exp())
    stop = stop.minimum(leaving)
    curves = (-hazard * rate * (sure * x[:, None]).exp() * TIMES).exp()
    return Data(curves, TIMES, failure <= stop, failure.minimum(stop))


def stratified(data: Data) -> Data:
    frame = pd.DataFrame(data.curves.T.numpy(), TIMES.numpy())
    order = (torch.arange(len(data.event)) % 3).argsort(stable=True)
    curves, times = adapters.from_frame(frame[order.tolist()])
    return data._replace(curves=curves, times=times)


def reordered_series(data: Data) -> Data:
    duration = pd.Series(data.duration.numpy()).sample(frac=1, random_state=0)
    return data._replace(event=pd.Series(data.event.numpy()), duration=duration)


def hazard_ratios(data: Data) -> Data:
    ratios = -data.curves[:, 1].log() / (2 * TIMES[1])
    baseline = adapters.Breslow().fit(ratios, data.event, data.duration)
    return data._replace(curves=baseline(ratios, TIMES)[0])


def ending_at_zero(data: Data) -> Data:
    curves = data.curves[:, :25]
    return Data((curves - curves[:, -1:]) / (1 - curves[:, -1:]), TIMES[:25], *data[2:])


def on_grid(columns: list[int]) -> Callable[[Data], Data]:
    return lambda data: Data(data.curves[:, columns], TIMES[columns], *data[2:])


def thrice(data: Data) -> Data:
    rows = torch.arange(len(data.event) // 3).repeat_interleave(3)
    return Data(data.curves[rows], data.times, data.event[rows], data.duration[rows])


class Case(NamedTuple):
    size: int = 600
    change: Callable[[Data], Data] = lambda data: data
    model: tuple[float, ...] = (2, 1, 1)  # the last arguments of `draw`
    calibrators: tuple[str, ...] = ("cipot", "auto")


CALIBRATORS: dict[str, Callable[..., Any]] = {
    "none": lambda: None,
    "cipot": CiPOT,
    "iterated": lambda: CiPOT(censoring="iterated"),
    "auto": AutoCiPOT,
}
ALL, RIGHT = ("none", "cipot", "auto"), (1, 1, 1)
CASES = {
    **{f"right, {size:,}": Case(size, model=RIGHT, calibrators=ALL) for size in (170, 600, 3000)},
    "right, 2% events": Case(3000, model=(1, 1, 0.006), calibrators=ALL),
    "right, the sick drop out": Case(3000, model=(1, 1, 0.25, 1.5), calibrators=ALL),
    "right, the sick drop out, 600": Case(model=(1, 1, 0.25, 1.5), calibrators=ALL),
    "right, one time": Case(3000, on_grid([24]), RIGHT, ("none",)),
    "right, four times": Case(3000, on_grid([12, 24, 36, 48]), RIGHT, ALL),
    "doubled, the sick drop out": Case(3000, model=(2, 1, 0.25, 1.5), calibrators=("none", "auto")),
    "hazards doubled": Case(calibrators=ALL),
    "too sure, 3,000": Case(3000, model=(1, 1.6, 1)),
    "durations x 365": Case(change=lambda d: d._replace(duration=365 * d.duration)),
    "durations / 12": Case(change=lambda d: d._replace(duration=d.duration / 12)),
    "bins as the grid": Case(change=lambda d: d._replace(times=torch.arange(50))),
    "bins as durations": Case(
        change=lambda d: d._replace(duration=torch.searchsorted(TIMES, d.duration))
    ),
    "censorship flag": Case(change=lambda d: d._replace(event=~d.event)),
    "another order": Case(change=lambda d: d._replace(curves=d.curves.flip(0))),
    "stratified frame": Case(change=stratified),
    "reordered Series": Case(change=reordered_series),
    "hazard ratios": Case(change=hazard_ratios),
    "three rows a subject": Case(change=thrice),
    "2% events, doubled": Case(10_000, model=(2, 1, 0.006), calibrators=("cipot",)),
    "ending at 0": Case(change=ending_at_zero, model=(1, 1, 0.1), calibrators=("iterated",)),
}


def run(name: str, method: str, seed: int) -> tuple[str | None, list[str]]:
    """The verdict, and the warnings on the way to it."""
    case, calibrator = CASES[name], CALIBRATORS[method]()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitting, test = (case.change(draw(case.size, 2 * seed + k, *case.model)) for k in (0, 1))
        report = evaluate(*test, calibrator and calibrator.fit(*fitting), resamples=0)
    return report.verdict, [str(item.message) for item in caught]
