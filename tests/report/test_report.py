import importlib
import json
import sys

import pandas as pd
import pytest
import torch
from matplotlib import pyplot

from benchmarks.verdicts import simulated as verdicts
from cipot_torch import CiPOT, evaluate, metrics

from ..helpers import close, cohort

TEST = cohort(600, seed=1)
FITTED = CiPOT().fit(*cohort(600))


def test_the_report_holds_the_metrics():
    curves, times, event, duration = TEST
    features = curves[:, 1:3]
    group = torch.arange(600) % 2
    state = torch.get_rng_state()
    report = evaluate(*TEST, FITTED, features, group)
    assert torch.equal(torch.get_rng_state(), state)
    scores = FITTED(curves, times, at=duration[:, None])
    medians = FITTED.inverse(curves, times, 0.5)
    at = torch.linspace(0, report.horizon, 100)
    expected = {
        "cal_margin": metrics.marginal_calibration(scores, event),
        "d_cal_p": metrics.d_calibration(scores, event).p_value,
        "cal_ws": metrics.worst_slab_calibration(scores, event, features),
        "c_index": metrics.concordance(-medians, event, duration),
        "antolini": metrics.antolini_concordance(*TEST),
        "ibs": metrics.integrated_brier_score(FITTED(curves, times, at), at, event, duration),
        "mae_po": metrics.mae_pseudo_observation(medians, event, duration, event, duration),
        "tail_medians": (medians > 3).sum(),
    }
    assert report.calibrated == pytest.approx({k: v.item() for k, v in expected.items()}, 1e-6)
    close(report.groups[1]["calibrated"], metrics.group_calibration(scores, event, group)[1])
    assert report.to_dict() == evaluate(*TEST, FITTED, features, group).to_dict()
    assert json.loads(json.dumps(report.to_dict()))["raw"] == report.raw


def test_the_interval_tells_a_gain_from_noise():
    report = evaluate(*TEST, FITTED)
    for name, change in report.change.items():
        close(change["value"], report.calibrated[name] - report.raw[name])
        assert change["low"] < change["value"] < change["high"] < 0
    right = evaluate(*cohort(600, 1, seed=1), CiPOT().fit(*cohort(600, 1)))
    assert all(change["low"] < 0 < change["high"] for change in right.change.values())


def test_the_interval_is_as_wide_as_the_sampling_error():
    samples = [cohort(300, seed=seed) for seed in range(1, 41)]
    changes = [evaluate(*s, FITTED, horizon=1, resamples=200, at=[]).change for s in samples]
    for name in ("cal_margin", "ibs"):
        value, low, high = torch.tensor([list(change[name].values()) for change in changes]).T
        close((high - low).mean() / 3.92, value.std(), 0, rtol=0.3)


def test_undefined_metrics_leave_the_others_and_a_reason():
    report = evaluate([[1, 0.9, 0.8], [1, 0.5, 0.1]], [0, 10, 20], [0, 1], [5, 10])
    assert report.raw["c_index"] is None and report.raw["cal_margin"] > 0
    assert report.raw["tail_medians"] == 1 and report.calibrated is None
    assert "no comparable pairs" in str(report)
    report = evaluate([[1, 1], [1, 0.1]], [0, 10], [1, 1], [9, 5])
    assert report.raw["c_index"] == 1 and "never fall" in str(report)


def test_a_groups_name_stays_text():
    hostile = "a\nIBS\x1b<b>$x$"
    as_long = "a" * len(repr(hostile))
    plain, forged = (evaluate(*TEST, group=[name] * 600) for name in (as_long, hostile))
    assert "\nIBS" not in str(forged).replace("\nIBS up to", "")
    assert len(str(forged).splitlines()) == len(str(plain).splitlines())
    assert "\x1b" not in str(forged)
    assert "<table>" in forged._repr_html_() and "&lt;b&gt;" in forged._repr_html_()
    assert "<b>" not in forged._repr_html_() and "$x$" not in forged._repr_html_()


def test_any_labels_make_valid_json_and_fit_a_terminal():
    sites = ["a very long name of a site, which goes on" * 3, "b"] * 300
    for group in (pd.qcut(TEST.curves[:, 3].numpy(), 3), pd.MultiIndex.from_arrays([sites, sites])):
        report = evaluate(*TEST, FITTED, group=group, resamples=9)
        assert len(json.loads(json.dumps(report.to_dict(), allow_nan=False))["groups"]) > 1
        assert max(map(len, str(report).splitlines())) <= 80


def test_horizons_hold_the_metrics():
    curves, times, *outcomes = TEST
    report = evaluate(*TEST, FITTED, at=[0.5, 1], resamples=0)
    assert str(report).startswith("Verdict: ") and [e["at"] for e in report.horizons] == [0.5, 1]
    survival = FITTED(curves, times, at=1)
    calibrated = report.horizons[1]["calibrated"]
    alone = metrics.horizon_calibration(survival, *outcomes, 1)
    assert all(calibrated[name] == getattr(alone, name) for name in ("ratio", "slope", "ici"))
    close(calibrated["brier"], metrics.brier_score(survival[:, None], [1], *outcomes, 1))
    close(calibrated["auroc"], metrics.auroc(-survival, *outcomes, 1))
    groups = pd.DataFrame(calibrated["risk_groups"])
    close(groups["subjects"] @ groups["calibrated"] / 600, alone.expected)
    assert len(evaluate(*TEST).horizons) == 3
    for at, message in [(99, "within follow-up"), (-1, "`at`"), ([[1]], "`at`")]:
        with pytest.raises(ValueError, match=message):
            evaluate(*TEST, at=at)


def test_the_intervals_of_brier_and_auroc_match_their_sampling_error():
    estimates = pd.DataFrame(
        evaluate(*cohort(200, seed=s), at=0.5).horizons[0]["raw"] for s in range(30)
    )
    for name in ("brier", "auroc"):
        widths = [high - low for low, high in estimates[f"{name}_interval"]]
        close(sum(widths) / 30 / 3.92, estimates[name].std(), 0, rtol=0.3)


@pytest.mark.parametrize(
    ("case", "method", "expected"),
    [
        ("right, 600", "none", "raw"),
        ("right, 600", "auto", "either"),
        ("hazards doubled", "none", "neither"),
        ("hazards doubled", "auto", "calibrated"),
        ("too sure, 3,000", "cipot", "neither"),
        ("too sure, 3,000", "auto", "calibrated"),
    ],
)
def test_verdicts(case, method, expected):
    """The usual one. `benchmarks.verdicts` has the rates."""
    assert [verdicts.run(case, method, seed) for seed in range(5)].count((expected, [])) >= 3


def test_a_calibrator_that_does_harm_and_a_small_test_set():
    assert evaluate(*cohort(2000, 1, seed=1), FITTED, resamples=0).verdict == "raw"
    assert "too small to tell" in evaluate(*cohort(40, 1, seed=1)).advice


def test_a_gain_that_leaves_a_gap_is_told_as_both():
    partly = CiPOT(censoring="iterated").fit(*verdicts.draw(2000, 0, 1.6))
    report = evaluate(*verdicts.draw(2000, 1, 3), partly, resamples=0)
    assert report.verdict == "neither" and "improves the Brier score, but by" in report.advice


def test_a_gap_in_a_users_group_counts():
    high = verdicts.draw(1500, 0, 1.4)
    low = verdicts.draw(1500, 1, 1 / 1.4)
    data = [
        part if part is high.times else torch.cat([part, other]) for part, other in zip(high, low)
    ]
    report = evaluate(*data, group=["high"] * 1500 + ["low"] * 1500)
    assert report.verdict == "neither" and "in the group" in report.advice


def test_the_figure():
    report = evaluate(*TEST, FITTED, at=1, resamples=0)
    main, _, whole, decisions = report.plot().axes
    curve = report.horizons[0]["calibrated"]["curve"]
    assert any(list(line.get_ydata()) == curve["observed"] for line in main.lines)
    benefit = report.horizons[0]["net_benefit"]["calibrated"]
    assert any(list(line.get_ydata()) == benefit for line in decisions.lines)
    assert list(whole.lines[2].get_ydata()) == report.shares["calibrated"]
    pyplot.close("all")


def test_a_large_cohort_gets_estimates_and_is_told_so(monkeypatch):
    module = importlib.import_module("cipot_torch._report.whole_curves")
    data = cohort(3000, seed=3)
    calibrator = CiPOT().fit(*cohort(600))
    whole = evaluate(*data, calibrator, at=[])
    monkeypatch.setattr(module, "_MOST_PAIRED", 1000)
    monkeypatch.setattr(module, "_FEWEST_PAIRED_EVENTS", 100)
    monkeypatch.setattr("cipot_torch._report.bootstrap.MOST_DRAWN", 1000)
    sampled = evaluate(*data, calibrator, at=[])
    assert "sample of 1,000 subjects" in str(sampled) and "sample" not in str(whole)
    close(sampled.raw["antolini"], whole.raw["antolini"], 0.03)
    for name, change in whole.change.items():
        width = change["high"] - change["low"]
        close([*sampled.change[name].values()], [*change.values()], width / 10)


@pytest.mark.parametrize("terminal", [True, False])
def test_long_work_shows_a_bar_on_a_terminal(terminal, monkeypatch, capsys):
    monkeypatch.setattr("cipot_torch._support.progress.DELAY", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    evaluate(*cohort())
    assert ("Evaluating" in capsys.readouterr().err) == terminal
