import numpy as np
import pytest
import torch

from benchmarks import reference
from cipot_torch.functional import inverse_survival, make_monotonic, survival_at

from .helpers import close, rough_curves, seeded

INTERPOLATIONS = pytest.mark.parametrize("interpolation", ["linear", "pchip"])


@INTERPOLATIONS
@pytest.mark.parametrize("per_row", [False, True])
@pytest.mark.parametrize("from_zero", [False, True])
@pytest.mark.parametrize("points", [2, 3, 12])
def test_equals_scipy(interpolation, per_row, from_zero, points):
    curves, times = rough_curves(40, points, per_row=per_row, from_zero=from_zero)
    grids = times.expand_as(curves)
    at = 1.3 * grids[:, -1:] * torch.rand(40, 30, generator=seeded(), dtype=torch.float64)
    at = torch.cat([at, grids], dim=1)
    expected = [
        reference.interpolant(curve, grid, interpolation)(query)
        for curve, grid, query in zip(curves.numpy(), grids.numpy(), at.numpy())
    ]
    close(survival_at(curves, times, at, interpolation), np.array(expected), 1e-12)


@INTERPOLATIONS
@pytest.mark.parametrize("per_row", [False, True])
def test_inverse_is_the_first_time_at_or_below(interpolation, per_row):
    curves, times = rough_curves(60, 10, per_row=per_row)
    probs = torch.rand(60, 20, generator=seeded(), dtype=torch.float64)
    first_times = inverse_survival(curves, times, probs, interpolation)
    close(survival_at(curves, times, first_times, interpolation), probs)
    assert (survival_at(curves, times, first_times * (1 - 1e-6), interpolation) > probs).all()


def test_inverse_equals_scipys_roots():
    curves, times = rough_curves(30, 9, from_zero=True)
    probs = [0.03, 0.3, 0.55, 0.97]
    expected = reference.inverse(curves.numpy(), times.numpy(), probs)
    close(inverse_survival(curves, times, probs), expected, rtol=1e-9)


@INTERPOLATIONS
def test_inverse_finds_the_start_of_a_flat_stretch(interpolation):
    curves = torch.tensor([[1, 0.4, 0.4, 0.0, 0.0]])
    close(inverse_survival(curves, [0, 1, 2, 3, 4], [1, 0.4, 0], interpolation), [[0, 1, 3]])


def test_a_repeated_time_splits_pchip_into_pieces():
    curves = [[1, 0.9, 0.6, 0.4, 0.35, 0.1]]
    times = [0, 1, 2, 2, 3, 4]
    before = reference.interpolant([1, 0.9, 0.6], [0, 1, 2])(1.5)
    after = reference.interpolant([0.4, 0.35, 0.1], [0, 1, 2])(0.5)
    close(survival_at(curves, times, [1.5, 2, 2.5]), [[float(before), 0.4, float(after)]])
    close(inverse_survival(curves, times, 0.5), [2])


def test_query_shapes():
    curves, times = rough_curves(5, 4)
    for function in (survival_at, inverse_survival):
        assert function(curves, times, 0.5).shape == (5,)
        assert function(curves, times, [0.5] * 5).shape == (5, 5)
        assert function(curves, times, torch.full((5, 1), 0.5)).shape == (5, 1)
        assert function(curves[:0], times, [0.1, 0.2]).shape == (0, 2)


def test_large_times_are_told_apart():
    times = torch.tensor([2**24, 2**24 + 1, 2**24 + 2])
    curves = torch.tensor([[0.75, 0.5, 0.25]])
    close(survival_at(curves, times, times), curves)
    close(inverse_survival(curves, times, 0.5), [2**24 + 1])


@pytest.mark.parametrize(
    ("method", "expected"),
    [("ceil", [9, 7, 7, 3, 3]), ("floor", [9, 5, 5, 1, 1]), ("rearrange", [9, 7, 5, 3, 1])],
)
def test_make_monotonic(method, expected):
    values = [9, 5, 7, 1, 3]
    close(make_monotonic(values, method), expected)
    close(make_monotonic(values[::-1], method, increasing=True), expected[::-1])


def test_rearrange_is_the_limit_of_the_bootstrap():
    values = np.array([0.9, 0.5, 0.7, 0.1, 0.3])
    draws = np.random.default_rng(0).choice(values, 100_000)
    close(make_monotonic(values, "rearrange"), np.quantile(draws, [0.9, 0.7, 0.5, 0.3, 0.1]))


@INTERPOLATIONS
def test_gradients_are_right(interpolation):
    times = torch.tensor([1.0, 2.5, 3, 5], dtype=torch.float64)
    curves = torch.tensor([[0.9, 0.6, 0.5, 0.2]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda values: survival_at(values, times, [0.5, 2, 4, 5.5], interpolation), curves
    )
