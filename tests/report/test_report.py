import json

import pytest
import torch

from cipot_torch import CiPOT, evaluate, metrics

from ..helpers import close, cohort

TEST = cohort(600, seed=1)
FITTED = CiPOT().fit(*cohort(600))


def test_the_report_holds_the_metrics():
    curves, times, event, duration = TEST
    features, group = curves[:, 1:3], torch.arange(600) % 2
    state = torch.get_rng_state()
    report = evaluate(*TEST, FITTED, features, group)
    assert torch.equal(torch.get_rng_state(), state)
    scores = FITTED(curves, times, at=duration[:, None])
    medians, at = FITTED.inverse(curves, times, 0.5), torch.linspace(0, report.horizon, 100)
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
    assert str(report).splitlines()[1].split()[2:4] == ["raw", "calibrated"]


def test_the_interval_tells_a_gain_from_noise():
    report = evaluate(*TEST, FITTED)
    for name, change in report.change.items():
        close(change["value"], report.calibrated[name] - report.raw[name])
        assert change["low"] < change["value"] < change["high"] < 0
    right = evaluate(*cohort(600, 1, seed=1), CiPOT().fit(*cohort(600, 1)))
    assert all(change["low"] < 0 < change["high"] for change in right.change.values())


def test_the_interval_is_as_wide_as_the_sampling_error():
    samples = [cohort(300, seed=seed) for seed in range(1, 41)]
    changes = [evaluate(*s, FITTED, horizon=1, resamples=200).change for s in samples]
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


def test_a_groups_name_cannot_forge_a_row():
    report = evaluate(*TEST, group=["a\nIBS 0\x1b[2J"] * 600)
    assert len(str(report).splitlines()) == 10 and "\x1b" not in str(report)
