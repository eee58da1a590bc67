"""A model of one cause among several, whose incidence is [N, 1, T]."""

import pickle

import pytest
import torch

from cipot_torch import AutoCiPOT, CiPOT, CompetingRisks, evaluate

from ..helpers import close, seeded

TIMES = torch.linspace(0, 2, 41, dtype=torch.float64)


def simulate(seed, tick=0.0):
    """Fine and Gray's own design: true and wrong curves, `event` and `duration`."""
    score = torch.randn(3000, generator=seeded(seed), dtype=torch.float64)
    first, second, third = torch.rand(3, 3000, generator=seeded(seed + 100), dtype=torch.float64)
    ratio, baseline = (0.7 * score).exp(), 1 - 0.4 * (1 - (-TIMES).exp())
    is_first = first < 1 - 0.6**ratio
    of_first = -(1 - (1 - (1 - first) ** (1 / ratio)) / 0.4).log()
    failure, stop = torch.where(is_first, of_first, -second.log() * ratio**0.7 / 1.5), 2 * third
    if tick:
        failure, stop = (failure / tick).ceil() * tick, (stop / tick).floor() * tick
    models = [1 - baseline ** power[:, None, None] for power in (ratio, 1.5 * ratio**1.4)]
    return *models, (2 - is_first.long()) * (failure <= stop), failure.minimum(stop)


TRUTH, WRONG, EVENT, DURATION = simulate(0)
OUTCOMES = EVENT, DURATION
FITTED = CompetingRisks().fit(WRONG, TIMES, *OUTCOMES)


def distance(incidence):
    return float((incidence - TRUTH).square().mean().sqrt())


@pytest.mark.parametrize("design", ["plain", "weighted", "rounded"])
def test_true_curves_stay_and_wrong_ones_are_mended(design):
    resolution = 0.1 * (design == "rounded")
    event, duration = simulate(0, resolution)[2:]
    rows, keys = slice(None), {}
    if design == "weighted":
        rows = (event == 1) | (torch.arange(3000) % 2 == 0)
        keys = {"weight": 2.0 - (event[rows] == 1).double()}
    for model, most in [(TRUTH, 0.01), (WRONG, 0.03)]:
        calibrator = CompetingRisks(AutoCiPOT(resolution=resolution))
        calibrator.fit(model[rows], TIMES, event[rows], duration[rows], **keys)
        assert distance(calibrator(model, TIMES)) < most


def test_censoring_the_other_causes_would_spoil_true_curves():
    censoring = CompetingRisks().fit(TRUTH, TIMES, EVENT == 1, DURATION)
    assert distance(censoring(TRUTH, TIMES)) > 0.03


def test_batches_in_any_order_and_pickles_give_the_same():
    streamed = CompetingRisks()
    for rows in torch.randperm(3000, generator=seeded()).split(1100):
        streamed.update(WRONG[rows], TIMES, *(column[rows] for column in OUTCOMES))
        streamed = pickle.loads(pickle.dumps(streamed))
    loaded = CompetingRisks()
    loaded.load_state_dict(streamed.compute().state_dict())
    close(loaded(WRONG, TIMES), FITTED(WRONG, TIMES), 1e-7)
    assert f"The {int((EVENT > 1).sum()):,} subjects who had another" in loaded.summary()


def test_what_does_not_work_is_refused_by_name():
    data = WRONG, TIMES, *OUTCOMES
    for call, words in [
        (lambda: CompetingRisks().fit(*data, entry=DURATION / 9), "delayed `entry`"),
        (lambda: CompetingRisks(CiPOT()).fit(*data), "by CiPOT, which keeps no curves"),
        (lambda: FITTED(WRONG, TIMES, 1.0, given=0.5), "needed for `given`"),
        (lambda: FITTED.inverse(WRONG, TIMES, 0.5), "`inverse`"),
        (lambda: FITTED.restricted_mean(WRONG, TIMES, 1), "`restricted_mean`"),
        (lambda: AutoCiPOT().fit(1 - WRONG[:, 0], *data[1:]), r"fit\(incidence\[:, None\]"),
        (lambda: CompetingRisks().fit(WRONG[:, 0], *data[1:]), r"incidence\[:, None\]"),
        (lambda: CompetingRisks().fit(1 - WRONG, *data[1:]), "1 - incidence"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


def test_the_report_judges_it():
    truth, wrong, *outcomes = simulate(1)
    keys = {"cause": 1, "at": 1, "resamples": 0}
    assert evaluate(truth, TIMES, *outcomes, **keys).verdict == "raw"
    assert evaluate(wrong, TIMES, *outcomes, FITTED, **keys).verdict == "calibrated"
    with pytest.raises(ValueError, match="of all causes"):
        evaluate(truth, TIMES, *outcomes, given=0.3, **keys)
