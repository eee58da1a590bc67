"""`CompetingRisks` reads one curve at every time, also for the sickest and the safest."""

import pytest
import torch

from benchmarks.simulation.designs import TIMES, three_causes
from cipot_torch import AutoCiPOT, CiPOT, CiPOTWarning, CompetingRisks, adapters
from cipot_torch._inputs.checks import Checks
from cipot_torch._inputs.incidence import split

from ..helpers import close, seeded

SAMPLE = three_causes(900, 0)
GRID, COARSE = TIMES[8::8], SAMPLE.wrong[..., 8::8]
SITE = (torch.arange(900) % 2).double()
FITTED = CompetingRisks().fit(SAMPLE.wrong[:, :2], TIMES, SAMPLE.event % 3, SAMPLE.duration)
with pytest.warns(CiPOTWarning, match="has no events"):
    UNCHANGED = CompetingRisks().fit(SAMPLE.wrong[:, :2], TIMES, 0 * SAMPLE.event, SAMPLE.duration)


@pytest.fixture(params=["auto", "reference"])
def back_end(request, monkeypatch):
    monkeypatch.setenv("CIPOT_TORCH_BACKEND", request.param)


def constant_hazards(rates, times):
    """The incidence for `rates` [N, K]."""
    total = rates.sum(1, keepdim=True)
    return (rates / total)[..., None] * -(-total[..., None] * times).expm1()


@pytest.mark.parametrize("inner", [AutoCiPOT, CiPOT])
@pytest.mark.filterwarnings("ignore::cipot_torch.CiPOTWarning")
def test_forward_inverse_and_mean_read_one_curve(inner):
    keys = {"features": SITE} if inner is AutoCiPOT else {}
    calibrator = CompetingRisks(inner()).fit(COARSE, GRID, *SAMPLE[2:4], **keys)
    data, keys = (COARSE[:30], GRID), {name: column[:30] for name, column in keys.items()}
    probs = torch.tensor([0.9, 0.5, 0.1], dtype=torch.float64)
    for given in (None, 0.55, 2.1):
        times = calibrator.inverse(*data, probs, given=given, **keys)
        risk = calibrator(*data, times, given=given, **keys).sum(1)
        alive = calibrator(*data, given or 0, **keys).sum(1) < 1 - 1e-9  # a tail may have ended
        close(1 - risk[alive], probs.expand(30, -1)[alive], 1e-6)
        assert alive.sum() >= 15 and (times[~alive] == (given or 0)).all()
        assert (times > GRID[-1]).any()
    fine = torch.linspace(0, 6, 1501, dtype=torch.float64)
    incidence = calibrator(*data, fine, **keys)
    assert (incidence.diff() >= 0).all()
    area = torch.trapezoid(1 - incidence.sum(1), fine)
    close(calibrator.restricted_mean(*data, 6, **keys), area, 3e-4)
    start = calibrator(*data, [0.55], **keys)
    expected = (incidence - start).clamp(min=0) / (1 - start.sum(1, keepdim=True))
    close(calibrator(*data, fine, given=0.55, **keys), expected, 1e-9)


def test_past_the_grid_each_cause_goes_by_its_own_hazard():
    curves = torch.tensor([[[0.9], [0.8]]], dtype=torch.float64)
    incidence, times = adapters.from_causes(curves, [1.0])
    # The tails are 1 - 0.1 t and 1 - 0.2 t, whose incidence has a closed form.
    gained = UNCHANGED(incidence, times, 4.0) - incidence[..., 0]
    close(gained[0], [0.1 * (3 - 0.1 * 15), 0.2 * (3 - 0.05 * 15)], 1e-3)
    close(UNCHANGED.inverse(incidence, times, [0.48, 0]), [[2.0, 5.0]], 1e-5)
    assert UNCHANGED.inverse(0 * incidence, times, 0.5).isinf().all()


def test_the_inverse_has_its_gradient():
    def median(logits):
        return FITTED.inverse(logits.softmax(1)[:, :-1].view(1, 2, 5).cumsum(2), GRID, 0.5)

    logits = torch.randn(1, 11, generator=seeded(), dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(median, logits, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("rounding", ["float64", "float32", "widened", "joined"])
@pytest.mark.parametrize("times", [TIMES, torch.cat([TIMES[:20] / 20, TIMES[20::10]])])
def test_the_sickest_are_not_called_safe(back_end, rounding, times):
    total = torch.logspace(-1, 3.5, 90, dtype=torch.float64)
    rates = total[:, None] * total.new_tensor([0.7, 0.3])
    incidence = constant_hazards(rates, times)
    if rounding == "joined":
        incidence = adapters.from_causes((-rates[..., None] * times).exp().float(), times)[0]
    elif rounding != "float64":
        incidence = incidence.float() if rounding == "float32" else incidence.float().double()
    risks = UNCHANGED(incidence, times, 1.5, given=1.0).double()
    close(risks.sum(1), -(-total / 2).expm1(), 0.01)
    readable = (total < 95) | (rounding != "joined")  # float32 curves underflow past that
    close((risks[:, 0] / risks.sum(1))[readable].sub(0.7).abs().max(), 0, 0.03)
    assert (UNCHANGED.inverse(incidence, times, 0.5, given=1.0)[total > 20] < 1.3).all()
    tracked = incidence.clone().requires_grad_()
    answers = FITTED(tracked, times, [1.5, 3], given=1.0), FITTED.inverse(tracked, times, 0.5)
    for answer in (answers[0][:, 0], answers[1]):
        assert torch.autograd.grad(answer.sum(), tracked)[0].isfinite().all()


def test_float64_is_read_where_it_still_has_digits(back_end):
    hazard = 20 * (TIMES > 0) + 0.1 * TIMES  # a spike, and then little
    incidence = -(-hazard).expm1() * TIMES.new_tensor([[[0.5], [0.5]]])
    close(UNCHANGED(incidence, TIMES, 2.0, given=1.0).sum(), -TIMES.new_tensor(-0.1).expm1(), 1e-4)


def test_a_last_step_that_is_forced_to_1_has_a_bounded_hazard(back_end):
    incidence = torch.tensor([[[0.2, 0.5], [0.3, 0.5]]], dtype=torch.float64)
    close(split(incidence, Checks(), GRID[None, :2])[..., -1].prod().log10(), -7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_tiny_risks_keep_their_order(back_end, dtype):
    tiny = torch.logspace(-9, -6, 60, dtype=torch.float64)
    incidence = constant_hazards(torch.stack([tiny, 0.3 + 0 * tiny], 1), TIMES).to(dtype)
    close(UNCHANGED(incidence, TIMES)[..., 1:] / incidence[..., 1:], torch.ones(60, 2, 40), 1e-4)
    for keys in ({}, {"given": 0.33}):
        assert (UNCHANGED(incidence, TIMES, [0.77, 1, 3], **keys)[:, 0].diff(dim=0) > 0).all()
