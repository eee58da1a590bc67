"""Discrete-time heads against pycox, and distributions against SciPy."""

import numpy as np
import pytest
import torch
from pycox.models import MTLR, DeepHitSingle, LogisticHazard
from scipy import stats
from torch import distributions as D
from torch.nn.functional import pad

from cipot_torch import adapters

from ..helpers import assert_survival, close, seeded

OUTPUT = 2 * torch.randn(20, 6, generator=seeded())
CUTS = np.arange(6.0)


def in_pycox(kind):
    net = torch.nn.PReLU(init=1)  # the identity, with a parameter for the optimiser
    model = kind(net, duration_index=CUTS, device="cpu")
    return model, model.predict_surv(OUTPUT)


def test_logistic_hazard():
    model, expected = in_pycox(LogisticHazard)
    close(adapters.from_hazards(OUTPUT, CUTS, logits=True)[0], expected, 1e-6)
    close(adapters.from_hazards(model.predict_hazard(OUTPUT), CUTS)[0], expected, 1e-6)


@pytest.mark.parametrize(
    ("kind", "logits"), [(DeepHitSingle, OUTPUT), (MTLR, OUTPUT.flip(1).cumsum(1).flip(1))]
)
def test_deephit_and_mtlr(kind, logits):
    model, expected = in_pycox(kind)
    close(adapters.from_pmf(pad(logits, (0, 1)), CUTS, logits=True)[0], expected, 1e-6)
    close(adapters.from_pmf(pad(logits, (0, 1)).softmax(1), CUTS)[0], expected, 1e-6)
    close(adapters.from_pmf(model.predict_pmf(OUTPUT), CUTS)[0], expected, 1e-6)


@pytest.mark.parametrize("adapter", [adapters.from_hazards, adapters.from_pmf])
def test_extreme_logits_and_gradients(adapter):
    extreme = torch.tensor([[-1e4, 50, 1e4], [-torch.inf, 0, torch.inf]], requires_grad=True)
    curves = adapter(extreme, [1, 2, 3], logits=True)[0]
    curves.sum().backward()
    assert_survival(curves)
    assert extreme.grad.isfinite().all()
    close(adapter([[40.0, 0]], [1, 2], logits=True)[0][0, 0], np.exp(-40), 0, 1e-9)
    given = OUTPUT[:2].double().requires_grad_()
    assert torch.autograd.gradcheck(lambda logits: adapter(logits, CUTS, logits=True)[0], given)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: adapters.from_hazards(OUTPUT, range(7), True), r"one cut too many.*cuts\[1:\]"),
        (lambda: adapters.from_pmf(OUTPUT, range(7), True), "one cut too many"),
        (lambda: adapters.from_hazards(OUTPUT, range(5), True), "each bin ends"),
        (lambda: adapters.from_hazards(OUTPUT, CUTS), "logits=True"),
        (lambda: adapters.from_hazards(OUTPUT * torch.nan, CUTS, True), "NaN"),
        (lambda: adapters.from_pmf(OUTPUT.sigmoid(), CUTS), "sum to at most 1.*from_hazards"),
        (lambda: adapters.from_pmf(OUTPUT.softmax(1) / 2, CUTS[1:]), "sum to 1"),
        (lambda: adapters.from_distribution(D.Exponential(1.0), CUTS), "batch shape"),
        (lambda: adapters.from_distribution(D.Beta(torch.ones(2), 1), CUTS), "must have a cdf"),
        (lambda: adapters.from_distribution(stats.expon(), CUTS), "torch.distributions"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (
            lambda parameter: D.Weibull(parameter, 0.7),
            lambda parameter: stats.weibull_min(0.7, scale=parameter),
        ),
        (
            lambda parameter: D.LogNormal(parameter[:, None], 2.0),
            lambda parameter: stats.lognorm(2, scale=np.exp(parameter)),
        ),
        (
            lambda parameter: D.Gamma(3.0, parameter),
            lambda parameter: stats.gamma(3, scale=1 / parameter),
        ),
        (
            lambda parameter: D.Uniform(parameter, 2 * parameter),
            lambda parameter: stats.uniform(parameter, parameter),
        ),
        (lambda parameter: D.Normal(parameter, 1.0), stats.norm),
        (
            lambda parameter: D.MixtureSameFamily(
                D.Categorical(parameter.new_ones(3, 2)),
                D.Exponential(parameter[:, None].expand(3, 2)),
            ),
            lambda parameter: stats.expon(scale=1 / parameter),
        ),
    ],
)
def test_distributions_equal_scipy(ours, theirs):
    parameter = torch.tensor([0.6, 1.1, 2.2], dtype=torch.float64, requires_grad=True)
    for times in (CUTS, CUTS * np.array([[1], [2], [3]])):
        curves = adapters.from_distribution(ours(parameter), times)[0]
        close(curves.detach(), theirs(parameter.detach().numpy()[:, None]).sf(times))
        assert torch.autograd.grad(curves.sum(), parameter)[0].isfinite().all()


@pytest.mark.parametrize("shift", [0, 1.5])
def test_a_scaled_and_shifted_weibull_on_a_grid_from_zero(shift):
    times = torch.arange(5.0)
    base = D.Weibull(torch.ones(2), torch.full((2,), 1.5))
    moved = D.TransformedDistribution(base, [D.AffineTransform(shift, 2)])
    expected = (-(((times - shift).clamp(min=0) / 2) ** 1.5)).exp()
    close(adapters.from_distribution(moved, times)[0], expected.expand(2, -1), 1e-6)
