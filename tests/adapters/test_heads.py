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

OUTPUT, CUTS = 2 * torch.randn(20, 6, generator=seeded()), np.arange(6.0)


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
    assert torch.autograd.gradcheck(lambda z: adapter(z, CUTS, logits=True)[0], given)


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
        (lambda a: D.Weibull(a, 0.7), lambda a: stats.weibull_min(0.7, scale=a)),
        (lambda a: D.LogNormal(a[:, None], 2.0), lambda a: stats.lognorm(2, scale=np.exp(a))),
        (lambda a: D.Gamma(3.0, a), lambda a: stats.gamma(3, scale=1 / a)),
        (lambda a: D.Uniform(a, 2 * a), lambda a: stats.uniform(a, a)),
        (lambda a: D.Normal(a, 1.0), stats.norm),
        (
            lambda a: D.MixtureSameFamily(
                D.Categorical(a.new_ones(3, 2)), D.Exponential(a[:, None].expand(3, 2))
            ),
            lambda a: stats.expon(scale=1 / a),
        ),
    ],
)
def test_distributions_equal_scipy(ours, theirs):
    a = torch.tensor([0.6, 1.1, 2.2], dtype=torch.float64, requires_grad=True)
    for times in (CUTS, CUTS * np.array([[1], [2], [3]])):
        curves = adapters.from_distribution(ours(a), times)[0]
        close(curves.detach(), theirs(a.detach().numpy()[:, None]).sf(times))
        assert torch.autograd.grad(curves.sum(), a)[0].isfinite().all()


@pytest.mark.parametrize("shift", [0, 1.5])
def test_a_scaled_and_shifted_weibull_on_a_grid_from_zero(shift):
    kinds, times = torch.distributions, torch.arange(5.0)
    base = kinds.Weibull(torch.ones(2), torch.full((2,), 1.5))
    moved = kinds.TransformedDistribution(base, [kinds.AffineTransform(shift, 2)])
    expected = (-(((times - shift).clamp(min=0) / 2) ** 1.5)).exp()
    close(adapters.from_distribution(moved, times)[0], expected.expand(2, -1), 1e-6)
