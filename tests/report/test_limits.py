"""What a report must not conclude from a few heavy weights, a few subjects or a few times."""

import torch

from cipot_torch import evaluate

from ..helpers import cohort, seeded


def test_true_curves_are_accepted_under_very_uneven_weights():
    refusals = 0
    for seed in range(20):
        data = cohort(1500, hazard=1, seed=seed)
        weight = (1.5 * torch.randn(1500, generator=seeded(100 + seed))).exp()
        refusals += evaluate(*data, at=0.125, weight=weight, resamples=0).verdict == "neither"
    assert refusals <= 1


def test_the_advice_says_when_risks_were_compared():
    data = cohort(1200, hazard=1)
    assert "compared at time 0.5 alone" in evaluate(*data, at=0.5, resamples=0).advice
    advice = evaluate(*data, at=[1, 0.5], resamples=0).advice
    assert "at 2 times, from time 0.5 to time 1." in advice


def test_a_time_past_the_evidence_is_not_conclusive():
    data = cohort(1200, hazard=1)
    report = evaluate(*data, at=float(data.duration.sort().values[-3]), resamples=0)
    assert not report.conclusive
    assert any("Too few subjects are followed" in caution for caution in report.cautions)


def test_a_perfect_order_in_a_small_group_gets_no_interval():
    curves, times, event, duration = cohort(300, hazard=1)
    order = curves[:20, 1].argsort()
    duration[order] = torch.linspace(0.1, 2, 20).double()
    event[:20] = True
    group = {"few": torch.arange(300) < 20}
    report = evaluate(curves, times, event, duration, group=group, at=1, resamples=0)
    measures = report.horizons[0]["group_measures"]["few"]["raw"]
    assert measures["auroc"] > 0.999 and measures["auroc_interval"] is None
