"""The verdict against known truths. `benchmarks.verdicts` has the rates."""

import copy
import pickle

import pytest
import torch

from benchmarks.verdicts.simulated import draw, on_grid
from cipot_torch import AutoCiPOT, CiPOT, CiPOTWarning, Report, adapters, evaluate
from cipot_torch._report.findings import find
from cipot_torch._report.records import Change, Horizon

from ..helpers import close, seeded


@pytest.fixture(scope="module")
def report():
    return evaluate(*draw(3000, 1), AutoCiPOT().fit(*draw(3000, 0)), at=1, resamples=0)


@pytest.mark.parametrize(
    ("gap", "shown", "verdict"),
    [(0.02, [], "calibrated"), (0.056, [False], "calibrated"), (0.12, [True], "neither")],
)
def test_only_a_gap_beyond_the_margin_refuses_calibrated_curves(report, gap, shown, verdict):
    horizon = Horizon.of(report.horizons[0])
    horizon.overall.calibrated = horizon.overall.observed + gap
    findings = find([horizon], None, [])
    assert [
        gap.shown for gap in findings.gaps["calibrated"]
    ] == shown and findings.verdict == verdict


@pytest.mark.parametrize(
    ("change", "verdict"),
    [((-0.05, -0.08, -0.02), "neither"), ((-0.05, -0.11, 0.01), "calibrated")],
)
def test_lost_discrimination_is_never_calibrated(report, change, verdict):
    horizon = Horizon.of(report.horizons[0])
    horizon.auroc_change = Change(*change)
    assert find([horizon], None, []).verdict == verdict


def test_a_calibrator_that_loses_the_order_is_caught_in_the_raw_groups():
    data = draw(3000, 0, 1)
    shuffled = data._replace(curves=data.curves[torch.randperm(3000, generator=seeded())])
    report = evaluate(*draw(3000, 1, 1), AutoCiPOT().fit(*shuffled), at=1, resamples=0)
    entry = report.horizons[0]
    said = " ".join([report.advice, *report.cautions])
    close(entry["auroc_change"]["value"], entry["calibrated"]["auroc"] - entry["raw"]["auroc"])
    assert report.verdict == "raw" and "risk group" in said


def test_when_the_sick_drop_out():
    data = draw(6000, 0, 1, 1, 0.25, 1.5)
    report = evaluate(*data, at=2, resamples=0)
    overall = report.horizons[0]["overall"]
    assert overall["observed"] < overall["raw"] - 0.04
    close(overall["adjusted"]["observed"], overall["adjusted"]["raw"], 0.025)
    assert report.verdict == "raw" and "Dropout depends" in report.cautions[-1]
    assert "adjusted" not in evaluate(*draw(600, 0, 1), at=2).horizons[0]["overall"]


@pytest.mark.parametrize("columns", [[24], [12, 24, 36, 48]])
def test_a_coarse_grid_is_judged_at_its_own_times(columns):
    data = on_grid(columns)(draw(3000, 0, 1))
    report = evaluate(*data, resamples=0)
    assert report.verdict == "raw" and {e["at"] for e in report.horizons} <= {*data.times.tolist()}


def test_too_little_data_comes_first_and_a_blind_model_is_named():
    data = draw(75, 0, 1, 1.5)
    with pytest.warns(CiPOTWarning, match="does not discriminate"):
        report = evaluate(*data._replace(curves=data.curves.flip(0)))
    assert not report.conclusive and report.advice.startswith("Too little data")


def test_a_note_on_the_subjects_of_fitting(report):
    data = draw(600, 0)
    reordered = data.curves.flip(0), data.times, data.event.flip(0), data.duration.flip(0).float()
    assert "same subjects" in evaluate(*reordered, CiPOT().fit(*data), resamples=0).notes[0]
    assert report.conclusive and not report.notes


def test_a_missing_last_bin_gets_a_note_and_no_say():
    data = draw(600, 0, 1, 1, 0.05)
    cuts = torch.linspace(0.4, 4, 10)
    chances = (
        -(-(-data.curves[:, 1:2].log() / data.times[1]) * cuts)
        .exp()
        .diff(prepend=torch.ones(600, 1))
    )
    chances[:, -1] += 1 - chances.sum(1)
    report = evaluate(*adapters.from_pmf(chances.log(), cuts, True), *data[2:], resamples=0)
    assert report.verdict == "raw" and "bin after the last cut" in report.notes[0]


def test_the_first_screen():
    data = draw(3000, 1, 1, 1.6, 0.25, 1.5)
    report = evaluate(*data, CiPOT().fit(*data), resamples=0)
    first = str(report).partition("Risk by time")[0]
    assert len(first.strip().splitlines()) <= 24 and "(best)" not in str(report)
    assert all(word in first for word in ("Verdict: neither", "Cautions:", "By time", "AUROC"))


def test_the_details_follow_what_the_advice_cites_and_not_its_words(report):
    report = copy.copy(report)
    assert "raw risk group" in report.advice
    rebuilt = Report(**report.to_dict())  # as one of an earlier release, it has only its words
    assert str(rebuilt) == str(report)
    report.advice = "Reworded."
    report.cautions = []
    assert "\nraw risk group 1 " in str(pickle.loads(pickle.dumps(report)))


def test_the_fault_that_the_advice_quotes_is_not_repeated():
    data = draw(600, 0)
    with pytest.warns(CiPOTWarning, match="same unit"):
        report = evaluate(*data._replace(duration=365 * data.duration), resamples=0)
    assert str(report).count("`duration`") == 1
