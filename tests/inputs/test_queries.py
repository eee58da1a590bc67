"""A query [N] where [N, 1] was meant."""

import pytest
import torch

from cipot_torch import CiPOT, CiPOTWarning, CompetingRisks, _kernels, functional

from ..helpers import cohort

N = 60
DATA = cohort(N)
CURVES = DATA[:2]
SHARES = DATA.duration / 3
INCIDENCE = (1 - DATA.curves[:, None]).expand(-1, 2, -1) / 2


@pytest.fixture(scope="module")
def calls():
    calibrator = CiPOT().fit(*cohort())
    causes = DATA.event * (1 + torch.arange(N) % 2)
    risks = CompetingRisks().fit(INCIDENCE, DATA.times, causes, DATA.duration)
    return [
        ("at", lambda query: functional.survival_at(*CURVES, query)),
        ("probs", lambda query: functional.inverse_survival(*CURVES, query)),
        ("up_to", lambda query: functional.restricted_mean(*CURVES, query)),
        ("at", lambda query: calibrator(*CURVES, query)),
        ("probs", lambda query: calibrator.inverse(*CURVES, query)),
        ("up_to", lambda query: calibrator.restricted_mean(*CURVES, query)),
        ("at", lambda query: risks(INCIDENCE, DATA.times, query)),
    ]


def test_one_value_for_each_subject_gets_a_warning(calls):
    for name, call in calls:
        with pytest.warns(CiPOTWarning, match=rf"`{name}` has one value.*\[N, 1\]"):
            assert call(SHARES).shape[-1] == N
        assert call(SHARES[:, None]).shape[-1] == 1


def test_a_grid_of_that_length_gets_none(calls):
    for _, call in calls:
        assert call(torch.linspace(0, 1, N)).shape[-1] == N
    assert functional.inverse_survival(*CURVES, torch.linspace(1, 0, N)).shape == (N, N)
    assert functional.survival_at(DATA.curves[:3], DATA.times, [2, 1, 3]).shape == (3, 3)


@pytest.mark.parametrize(
    "at", [SHARES, SHARES.sort(descending=True)[0], (12 * SHARES).ceil().sort()[0], [1.0] * N]
)
def test_the_warning_comes_before_the_result_is_made(at, monkeypatch):
    monkeypatch.delattr(_kernels, "at_times")
    with pytest.raises(CiPOTWarning, match=r"at\[:, None\]"):
        functional.survival_at(*CURVES, at)


def test_given_keeps_its_own_refusal():
    with pytest.raises(ValueError, match=r"given\[:, None\]"):
        CiPOT().fit(*cohort())(*CURVES, given=SHARES)
