"""Metrics and reports under competing risks and delayed entry, against R and other oracles."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure

from benchmarks.simulation.designs import TIMES, three_causes
from cipot_torch import CiPOTWarning, CompetingRisks, evaluate, functional, metrics, plots

from ..helpers import close

FOLDER = Path(__file__).parents[3] / "shared" / "data"
SAMPLE = three_causes(1500, 1)


def table(name):
    if not (FOLDER / name).exists():
        pytest.skip(f"{name} belongs to its authors, and is not part of the project")
    return pd.read_csv(FOLDER / name)


def test_the_published_validation_of_van_geloven_and_others():
    data = table("breast_validation.csv")
    incidence, years = data.filter(like="cif").to_numpy().reshape(-1, 2, 5), [1, 2, 3, 4, 5]
    free, outcomes = 1 - data.cif1_5, (data.status, data.time)
    found = metrics.horizon_calibration(free, *outcomes, 5, cause=1)
    close([found.observed, found.ratio], [0.103207, 0.805982], 1e-6)
    low, high = found.ratio_interval  # never narrower than by 1 / events, so a little wider
    assert 0.66 < low < 0.67 and 0.97 < high < 0.98
    close(found.slope, 1.354, 1e-3)
    close([found.ici, found.e50, found.e90], [0.024893, 0.027702, 0.035100], 1e-5)
    close(metrics.brier_score(1 - incidence[:, 0], years, *outcomes, 5, cause=1), 0.087295, 1e-6)
    close(metrics.auroc(data.cif1_5, *outcomes, 5, cause=1), 0.714911, 1e-6)
    close(metrics.net_benefit(free, *outcomes, 5, 0.2, cause=1), 0.013750, 1e-6)
    own = evaluate(incidence, years, *outcomes, at=5, cause=1).horizons[0]["raw"]
    close([own[k] for k in ("ratio", "brier", "auroc")], [0.805982, 0.087295, 0.714911], 1e-6)


def test_kaplan_meier_with_delayed_entry_is_rs():
    data = table("myeloma.csv")
    curve, times = metrics.kaplan_meier(data.status, data.time, entry=data.entry)
    found = curve[torch.searchsorted(times, torch.tensor([365, 1095, 1825]), right=True) - 1]
    close(found, [0.701960, 0.380247, 0.215648], 1e-6)


@pytest.mark.filterwarnings("ignore:Fewer than 20")
def test_aalen_johansen_with_delayed_entry_is_rs():
    data = table("abortion.csv")
    curves, times = metrics.aalen_johansen(data.status, data.time, entry=data.entry)
    close(curves[:, times <= 40][:, -1], [0.092039, 0.502910, 0.203426], 1e-6)


def test_aalen_johansen_is_scikit_survivals():
    from sksurv.nonparametric import cumulative_incidence_competing_risks

    duration = (10 * SAMPLE.duration).ceil()
    times, expected = cumulative_incidence_competing_risks(SAMPLE.event.numpy(), duration.numpy())
    curves, found = metrics.aalen_johansen(SAMPLE.event, duration)
    close(found, times)
    close(curves, expected[1:])


@pytest.mark.parametrize("cause", [1, 3])
def test_brier_and_auroc_are_survivalevals_with_ties(cause):
    from SurvivalEVAL import CompetingRisksEvaluator

    ticks, grid = (20 * SAMPLE.duration).ceil(), torch.arange(41.0, dtype=torch.float64)
    incidence, outcomes = SAMPLE.wrong.round(decimals=2).clamp(max=0.33), (SAMPLE.event, ticks)
    seen = ticks.clamp(max=40).numpy(), (SAMPLE.event * (ticks <= 40)).numpy()
    training = dict(zip(("train_event_times", "train_event_indicators"), seen))
    oracle = CompetingRisksEvaluator(incidence.numpy(), grid.numpy(), *seen, **training)
    free = 1 - incidence[:, cause - 1]
    brier = metrics.brier_score(free, grid, *outcomes, 20, cause=cause)
    close(brier, oracle.brier_score_per_event(cause, 20))
    auroc = metrics.auroc(-free[:, 20], *outcomes, 20, cause=cause)
    close(auroc, oracle.auc_per_event(cause, 20, "IPCW"))


def test_the_report_of_a_cause():
    fitting = three_causes(3000, 0)
    calibrator = CompetingRisks().fit(fitting.wrong, TIMES, *fitting[2:4])
    data = SAMPLE.wrong, TIMES, *SAMPLE[2:4]
    report = evaluate(*data, calibrator, cause=1, at=1)
    assert report.verdict == "calibrated" and "cause 1" in str(report)
    assert report.raw["c_index"] is None and "have no meaning" in " ".join(report.notes)
    close(report.horizons[0]["calibrated"]["expected"], calibrator(*data[:2], 1)[:, 0].mean())
    close(report.horizons[0]["raw"]["observed"], SAMPLE.truth[:, 0, 20].mean(), 0.025)
    assert sum(report.at_risk[1].values()) - 1 == 1500
    json.dumps(report.to_dict(), allow_nan=False)
    assert len(report.plot().axes) > 2
    assert "`CompetingRisks()`" in evaluate(*data, cause=1).advice
    assert evaluate(SAMPLE.truth, *data[1:], cause=2, given=0.4).verdict == "raw"
    with pytest.raises(ValueError, match="which `cause`"):
        evaluate(*data, calibrator)
    with pytest.raises(ValueError, match="cause"):
        evaluate(*data)


def test_the_causes_share_one_chance_of_a_false_alarm():
    sample = three_causes(4000, 7)  # whose third cause has a gap by chance
    outcomes = sample.event, sample.duration
    alone = evaluate(1 - sample.truth[:, 2], TIMES, *outcomes, cause=3, resamples=0)
    among = evaluate(sample.truth, TIMES, *outcomes, cause=3, resamples=0)
    assert (alone.verdict, among.verdict) == ("neither", "raw")


def test_plots_of_a_cause():
    data, ax = (SAMPLE.truth, TIMES, *SAMPLE[2:4], 1), lambda: Figure().subplots()
    lines = plots.decision_curve(*data, thresholds=[0.1, 0.2], cause=2, ax=ax()).lines
    expected = metrics.net_benefit(1 - SAMPLE.truth[:, 1, 20], *data[2:], [0.1, 0.2], cause=2)
    assert any(np.allclose(line.get_ydata(), expected) for line in lines)
    x, y = plots.survival_curves(*data[:2], subjects=[4], cause=2, ax=ax()).lines[0].get_data()
    close(functional.survival_at(1 - SAMPLE.truth[4:5, 1], TIMES, x)[0], 1 - y, 2e-3)
    points = plots.predicted_vs_observed(*data, bins=3, cause=2, ax=ax()).lines
    assert all(np.abs(np.diff(line.get_xydata())).max() < 0.06 for line in points[:1])


def test_a_thin_start_names_given():
    data = table("abortion.csv")
    data = data[data.entry > 7]
    with pytest.warns(CiPOTWarning, match="`given=8`"):
        metrics.aalen_johansen(data.status, data.time, entry=data.entry)
