"""Gradients stay finite where a curve is about to underflow, and right before that."""

import pytest
import torch

from cipot_torch import CiPOT, LocalCiPOT, adapters, functional
from cipot_torch._curves.predictions import Predictions
from cipot_torch._kernels import Curves

from .helpers import close, cohort

DTYPES = [torch.float32, torch.float64]
AT = [0.3, 1.2, 2.9, 4.0]
PROBS = [0, 1e-300, 1e-40, 1e-30, 0.5]


def rates_for(dtype):
    """Constant hazards whose curves underflow at every place of the grid."""
    underflow = -torch.tensor(torch.finfo(dtype).tiny, dtype=dtype).log()
    return underflow * torch.logspace(-1, 0.6, 120, dtype=dtype)


def grid_for(dtype):
    return torch.linspace(0, 3, 13, dtype=dtype)


def assert_finite_gradient(result, leaf):
    loss = 1024 * result[result.isfinite()].sum()  # as under a loss scaler
    (gradient,) = torch.autograd.grad(loss, leaf, retain_graph=True)
    assert gradient.isfinite().all()


@pytest.fixture(scope="module")
def calibrators():
    """The last has knots close to 0, and so very steep maps."""
    data = cohort()
    return [
        CiPOT(interpolation="linear").fit(*data),
        LocalCiPOT().fit(*data),
        steep_calibrator(),
    ]


def steep_calibrator():
    with pytest.warns(UserWarning):
        return CiPOT().fit(*cohort(hazard=200.0))


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_query_has_finite_gradients(dtype, calibrators):
    times = grid_for(dtype)
    curves = (-rates_for(dtype)[:, None] * times).exp().requires_grad_()
    results = [
        functional.survival_at(curves, times, AT),
        functional.inverse_survival(curves, times, PROBS),
        functional.restricted_mean(curves, times, 4),
    ]
    for calibrator in calibrators:
        results.append(calibrator.restricted_mean(curves, times, 4))
        for given in (None, 1.1):
            results.append(calibrator(curves, times, AT, given=given))
            results.append(calibrator.inverse(curves, times, PROBS, given=given))
        results.append(calibrator(curves, times, given=1.1))
    for result in results:
        assert_finite_gradient(result, curves)


@pytest.mark.parametrize("dtype", DTYPES)
def test_gradients_reach_the_adapters_inputs(dtype, calibrators):
    times = grid_for(dtype)
    log_rates = rates_for(dtype).log().requires_grad_()
    rates = log_rates.exp()[:, None]
    breslow = adapters.Breslow().fit(torch.zeros(300), *cohort(censored=False)[2:])
    for curves, grid in [
        adapters.from_hazards((rates / 4).expand(-1, 12), times[1:], logits=True),
        adapters.from_hazards((rates / 40).expand(-1, 12).sigmoid(), times[1:]),
        adapters.from_pmf(-rates * times, times[1:], logits=True),
        adapters.from_weibull(-log_rates, times),
        breslow(log_rates, times),
    ]:
        assert_finite_gradient(calibrators[-1](curves, grid, AT, given=1.1), log_rates)
        assert_finite_gradient(functional.inverse_survival(curves, grid, PROBS), log_rates)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_distribution_far_past_its_scale_has_finite_gradients(dtype):
    log_scale = torch.linspace(-12, 0, 50, dtype=dtype).requires_grad_()
    for shape in (0.5, 1.5, 10.0, 100.0):
        weibull = torch.distributions.Weibull(log_scale.exp(), torch.full_like(log_scale, shape))
        assert_finite_gradient(adapters.from_distribution(weibull, grid_for(dtype))[0], log_scale)


@pytest.mark.parametrize(("dtype", "rate"), [(torch.float32, 40.0), (torch.float64, 300.0)])
def test_small_chances_keep_their_true_gradient(dtype, rate):
    """S(1.25) / S(1) is exp(-rate / 4)."""
    times = grid_for(dtype)
    rates = torch.tensor([rate], dtype=dtype, requires_grad=True)
    curves = Curves((-rates[:, None] * times).exp(), times[None])
    conditional = Predictions(curves, "pchip", given=torch.ones(1, 1)).survival(times[None, 5:6])
    close(torch.autograd.grad(conditional.log().sum(), rates)[0], [-0.25], 1e-4)


@pytest.mark.parametrize("dtype", DTYPES)
def test_tracking_gradients_changes_no_value(dtype, calibrators, monkeypatch):
    monkeypatch.setenv("CIPOT_TORCH_BACKEND", "reference")
    times = grid_for(dtype)
    curves = (-rates_for(dtype)[:, None] * times).exp()
    tracked = curves.clone().requires_grad_()
    for calibrator in calibrators:
        for call, query in [(calibrator, None), (calibrator, AT), (calibrator.inverse, PROBS)]:
            expected = call(curves, times, query, given=1.1)
            assert torch.equal(call(tracked, times, query, given=1.1), expected)
