"""Weights, rounding and short grids that mislead a fit get a warning, whose remedy works."""

import pytest
import torch

from cipot_torch import (
    AutoCiPOT,
    CiPOT,
    CiPOTWarning,
    CompetingRisks,
    GroupCiPOT,
    LocalCiPOT,
    evaluate,
)

from ..helpers import seeded

TIMES = torch.linspace(0, 5, 21, dtype=torch.float64)


def cohort(hazard, follow_up=5, n=3000, seed=0, times=TIMES):
    """The true curves of a hazard times exp(x), and outcomes under uniform censoring."""
    generator = seeded(seed)
    rate = hazard * torch.randn(n, generator=generator).double().exp()
    failure = torch.empty(n).exponential_(generator=generator) / rate
    stop = follow_up * torch.rand(n, generator=generator).double()
    return (-rate[:, None] * times).exp(), times, failure <= stop, failure.minimum(stop)


def harm(calibrator, curves, times):
    return float((calibrator(curves, times) - curves).square().mean().sqrt())


def assert_noted(report, words):
    assert any(words in note for note in report.notes)
    assert any(words in caution for caution in report.cautions)
    assert words not in report.advice


@pytest.mark.parametrize("kind", [AutoCiPOT, lambda: CiPOT(censoring="iterated")])
def test_weights_that_balance_the_loss(kind):
    data = cohort(0.025)
    with pytest.warns(CiPOTWarning, match="10.0 times as much.*leave `weight` out"):
        fitted = kind().fit(*data, weight=1 + 9 * data[2])
    loaded = kind()
    loaded.load_state_dict(fitted.state_dict())
    test = cohort(0.025, seed=1)
    report = evaluate(*test, loaded, resamples=0, at=3)
    assert_noted(report, "balances rare events")
    assert report.verdict == "raw"
    with pytest.warns(CiPOTWarning, match="balances rare events"):
        report = evaluate(*test, loaded, resamples=0, at=3, weight=1 + 9 * test[2])
    assert report.verdict == "neither"


@pytest.mark.parametrize("design", ["case-cohort", "survey", "few of the sick sampled"])
@pytest.mark.parametrize("coarse", [False, True])
def test_sampling_weights_get_no_warning(design, coarse):
    curves, times, event, duration = cohort(0.1, n=600)
    weight = {
        "case-cohort": 10 - 9 * event,
        "survey": torch.randint(500, 90_000, (600,), generator=seeded(1)),
        "few of the sick sampled": 1 + 9 * (curves[:, -1] < curves[:, -1].quantile(0.2)),
    }[design]
    if coarse:  # whole periods, and one curve for all
        curves = curves.mean(0).expand_as(curves)
        duration = (4 * duration).ceil() / 4
    calibrator = CiPOT(censoring="iterated", resolution=0.25 * coarse)
    calibrator.fit(curves, times, event, duration, weight=weight)
    report = evaluate(curves, times, event, duration, weight=weight, resamples=0, at=[])
    assert not any("Check the input" in note for note in report.notes)


@pytest.mark.parametrize("customers", [2000, 20_000])
def test_counts_as_weights(customers):
    """Three plans and twelve months, under a model whose hazards are 1.5 times too high."""
    times = torch.arange(13.0)
    hazard = torch.tensor([0.03, 0.06, 0.12])
    plan = torch.arange(customers) % 3
    failure = (torch.empty(customers).exponential_(generator=seeded(0)) / hazard[plan]).ceil()
    stop = torch.randint(1, 13, (customers,), generator=seeded(1))
    subjects = torch.stack([plan, failure <= stop, failure.minimum(stop)], 1).long()
    table, counts = subjects.unique(dim=0, return_counts=True)
    plan, event, duration = table.unbind(1)
    truth = (-hazard[plan, None] * times).exp()
    curves = truth**1.5
    with pytest.warns(CiPOTWarning, match=f"{customers:,} subjects folded into 72 rows"):
        folded = AutoCiPOT(resolution=1).fit(curves, times, event, duration, weight=counts)
    with pytest.warns(CiPOTWarning, match="Weights are not counts"):
        report = evaluate(curves, times, event, duration, weight=counts, resamples=0, at=6)
    assert_noted(report, "Weights are not counts")

    rows = torch.repeat_interleave(counts)
    rows = rows[torch.randperm(len(rows), generator=seeded(2))]
    unfolded = AutoCiPOT(resolution=1).fit(curves[rows], times, event[rows], duration[rows])
    errors = [(fitted(curves, times) - truth).abs().mean() for fitted in (folded, unfolded)]
    assert errors[1] < 0.02 < errors[0]


def test_durations_that_were_rounded_down():
    curves, times, _, failure = cohort(0.1, follow_up=1e9)
    event = failure <= 5
    whole_periods = failure.floor().clamp(max=4)
    with pytest.warns(CiPOTWarning, match="events are at time 0.*rounded down, add 1 to"):
        fitted = AutoCiPOT(resolution=1).fit(curves, times, event, whole_periods)
    report = evaluate(curves, times, event, whole_periods + 1, fitted, resamples=0, at=1)
    assert_noted(report, "rounded down")
    with pytest.warns(CiPOTWarning, match="rounded down"):
        report = evaluate(curves, times, event, whole_periods, resolution=1, resamples=0, at=1)
    assert_noted(report, "rounded down")
    mended = AutoCiPOT(resolution=1).fit(curves, times, event, whole_periods + 1)
    assert harm(mended, curves, times) < 0.01


def test_events_at_time_0_that_are_expected_or_few_get_no_warning():
    curves, times, _, failure = cohort(0.1, follow_up=1e9)
    event = failure <= 5
    duration = failure.floor().clamp(max=4)
    CiPOT(resolution=1).fit(curves[:, 4::4], times[:5] * 4, event, duration)  # drops at time 0
    CiPOT(resolution=1).fit(curves, times, event, (duration + 1) * (failure > 0.05))


@pytest.mark.parametrize("censoring", ["blur", "iterated"])
def test_events_past_the_grid(censoring):
    curves, times, event, duration = cohort(0.3, follow_up=20)
    with pytest.warns(CiPOTWarning, match="past the end of `times`.*Extend.*censor.*AutoCiPOT"):
        fitted = CiPOT(censoring=censoring).fit(curves, times, event, duration)
    assert harm(fitted, curves, times) > 0.02
    report = evaluate(*cohort(0.3, seed=1), fitted, resamples=0, at=3)
    assert_noted(report, "past the end of `times`")
    assert report.verdict != "neither"

    end = 5
    censored = event * (duration <= end), duration.clip(max=end)
    assert harm(CiPOT(censoring=censoring).fit(curves, times, *censored), curves, times) < 0.01
    extended = cohort(0.3, follow_up=20, times=torch.linspace(0, 20, 81))
    assert harm(CiPOT(censoring=censoring).fit(*extended), curves, times) < 0.01


def test_every_percentile_calibrator_warns_of_events_past_the_grid():
    curves, times, event, duration = cohort(0.3, follow_up=20, n=600)
    halves = torch.arange(600) % 2
    incidence = (1 - curves[:, None]).expand(-1, 2, -1) / 2
    by_cause = incidence, times, event * (1 + halves), duration
    for calibrator, per_subject in [(GroupCiPOT(), {"group": halves}), (LocalCiPOT(), {})]:
        with pytest.warns(CiPOTWarning, match="past the end of `times`"):
            calibrator.fit(curves, times, event, duration, **per_subject)
    with pytest.warns(CiPOTWarning, match="past the end of `times`"):
        fitted = CompetingRisks(CiPOT()).fit(*by_cause)
    assert_noted(evaluate(*by_cause, fitted, cause=2, resamples=0, at=3), "past the end of `times`")
    AutoCiPOT().fit(curves, times, event, duration)
    CompetingRisks().fit(*by_cause)


def test_harmless_events_past_the_grid_get_no_warning():
    data = cohort(0.1, follow_up=7)
    assert harm(CiPOT().fit(*data), *data[:2]) < 0.01
    curves, _, event, duration = cohort(0.3, follow_up=1e9)
    levels = torch.linspace(1, 0.1, 10).double()
    quantiles = levels.log() / (curves[:, 1:2].log() / TIMES[1])
    curves = levels.expand_as(quantiles)
    assert harm(CiPOT().fit(curves, quantiles, event, duration), curves, quantiles) < 0.015


def test_weights_that_balance_all_causes():
    curves, times, event, duration = cohort(0.15, n=600)
    incidence = (1 - curves[:, None]).expand(-1, 2, -1) / 2
    data = incidence, times, event * (1 + torch.arange(600) % 2), duration
    with pytest.warns(CiPOTWarning, match="balances rare events"):
        fitted = CompetingRisks(CiPOT(censoring="iterated")).fit(*data, weight=1 + 2 * event)
    assert_noted(evaluate(*data, fitted, cause=1, resamples=0, at=3), "balances rare events")
