"""Every back end gives what the reference gives, which other tests compare with SciPy."""

import math
from unittest import mock

import pytest
import torch

from cipot_torch import AutoCiPOT, CiPOT, LocalCiPOT, _kernels, functional
from cipot_torch._kernels import Curves, HazardMaps, Maps
from cipot_torch._kernels import hazard_fields as field
from cipot_torch._kernels.cpu import launch
from cipot_torch._kernels.operands import Call
from cipot_torch._kernels.reference import operations as reference

from ..helpers import assert_survival, close, cohort, rough_curves, seeded

# The interpreter computes both sides of a `where` in NumPy.
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:triton")
KNOTS = torch.tensor([[0, 1e-40, 0.25, 0.5, 0.5, 0.9, 1], [0, 0, 0.1, 0.3, 0.8, 1, 1]])
HEIGHTS = torch.tensor([[0, 0.1, 0.2, 0.4, 0.6, 0.6, 1], [0.2, 0.3, 0.3, 0.5, 0.7, 0.9, 1]])
MAPS = {
    "none": None,
    "one": Maps(KNOTS[:1], HEIGHTS[:1]),
    "own": Maps(KNOTS[:1], HEIGHTS[[1, 0, 1]]),
    "group": Maps(KNOTS, HEIGHTS, torch.tensor([1, 0, 1])),
    "mixed": Maps(KNOTS[1:], HEIGHTS, torch.tensor([0, 0, 0]), torch.tensor([0.3, 0, 1])),
}
TIES = torch.tensor([[1, 1, 0.5, 0.5, 0.25, 0, 0], [1] * 7, [0.9, 0.9, 0.5, 0.3, 0.3, 0.1, 5e-41]])


def rounded(dtype, points):
    values, times = rough_curves(3, points)
    values = values ** (9 / points)
    noise = _kernels.TOLERANCE[dtype] / 4 * torch.rand(3, points, generator=seeded())
    values[0, :2], values[1, -2:] = 1, 0
    return (values + noise * (values - 0.5).sign()).to(dtype), times[None].float()


def strided():
    values, times = rough_curves(6, 18, per_row=True)
    return values.T.contiguous().T[::2, ::2], times[1::2, 1::2]


CASES = {
    "odd strides, per-row grids": (*strided(), "group", True),
    "one curve for all": (TIES[2].expand(3, 7), rough_curves(3, 7, per_row=True)[1], "none", True),
    "ties and jumps": (TIES, torch.tensor([[0.0, 1, 1, 2, 3, 3, 4]]), "one", True),
    "ties, linear": (TIES.double(), torch.tensor([[0.0, 0, 1, 2, 2, 2, 4]]), "group", False),
    "one point": (TIES[:, 2:3], torch.tensor([[2.0]]), "own", True),
    "float16": (*rounded(torch.float16, 9), "mixed", True),
    "bfloat16": (*rounded(torch.bfloat16, 9), "one", False),
    "long and rounded": (*rounded(torch.float32, 270), "mixed", True),
    "empty": (TIES[:0], torch.arange(7.0)[None], "one", True),
}


def on(device, dtype, parts):
    return [
        p if p is None else p.to(device, dtype if p.is_floating_point() else None) for p in parts
    ]


@pytest.mark.parametrize("name", CASES)
def test_equals_the_reference(name, back_end, choose):
    values, times, maps, cubic = CASES[name]
    device, curves = choose(back_end), Curves(values, times, True)
    maps = MAPS[maps] and Maps(*on("cpu", curves.dtype, MAPS[maps]))
    probs = torch.tensor([[0, 0.05, 0.1, 0.25, 0.3, 0.4, 0.45, 0.5, 0.6, 0.9, 0.97, 1]])
    at = torch.cat([times[:, :9], times[:, -1:] * torch.arange(9) / 6.1], 1)
    calls = [
        Call("at_times", curves, maps, at, cubic, exact=maps is None),
        Call("inverse", curves, maps, probs, cubic),
        Call("area", curves, None, 0.7 * times[:1, -1:].double()),
        *([Call("on_grid", curves, maps)] if maps else []),
    ]
    for call in calls:
        moved = call._replace(
            curves=Curves(values.to(device), times.to(device), True),
            maps=call.maps and Maps(*on(device, None, call.maps)),
            query=on(device, None, [call.query])[0],
        )
        found, expected = _kernels.back_ends.run(moved), reference.run(call)
        assert found.sound and (found.values.shape, found.values.dtype) == call.layout()
        close(found.values, expected.values, 0, 1e-12 if values.dtype == torch.float64 else 1e-6)


def test_ranking_inside_the_kernel_changes_no_bit(choose, monkeypatch):
    curves, times, *outcomes = cohort(600)
    alike = curves[:1].expand(600, -1)
    fits = [LocalCiPOT().fit(own, times, *outcomes) for own in (curves**1.5, alike)]
    inputs = [(curves, times), (curves[:, :9].float(), times[:9]), (curves, 2 * times)]
    inputs += [(values, grid.expand(values.shape)) for values, grid, *_ in CASES.values()]
    choose("numba")
    with mock.patch.object(launch, "run_by_area", wraps=launch.run_by_area) as fused:
        found = [fit(*data) for fit in fits for data in inputs]
    assert fused.call_count == len(found) and not any(one.isnan().any() for one in found)
    monkeypatch.delattr(launch, "run_by_area")
    for one, apart in zip(found, (fit(*data) for fit in fits for data in inputs)):
        close(one, apart, 0)


@pytest.mark.parametrize("kind", [LocalCiPOT, AutoCiPOT])
def test_ranking_a_bad_row(kind, back_end, choose):
    calibrator, curves = kind().fit(*cohort()), TIES[:2, :4].clone()
    curves[1, 2] = torch.nan
    curves = curves.to(choose(back_end))
    with pytest.raises(ValueError, match=r"nan in rows \[1\]"):
        calibrator(curves, range(4))
    calibrator.validate = False
    assert calibrator(curves, range(4))[:, 2:].isnan().tolist() == [[False] * 2, [True] * 2]


@pytest.fixture(scope="module")
def fitted():
    return CiPOT(4).fit(*cohort())


@pytest.mark.parametrize("value", [torch.nan, torch.inf, 1.001, -0.001])
@pytest.mark.parametrize("column", [0, 3])
def test_bad_rows_get_the_same_message(fitted, value, column, back_end, choose):
    curves, times = TIES[:2, :4].clone(), torch.arange(4.0)
    curves[1, column] = value

    def messages(device):
        for call in (fitted, lambda *a: fitted(*a, at=1), lambda *a: fitted.inverse(*a, 0.5)):
            with pytest.raises(ValueError, match=r"rows \[1\]") as caught:
                call(curves.to(device), times)
            yield str(caught.value)

    assert list(messages(choose(back_end))) == list(messages(choose("reference")))


@pytest.mark.parametrize("queries", [1, 50, 300])
def test_more_queries_than_a_tile(queries, choose):
    values, times = rough_curves(140, 9)
    maps = Maps(KNOTS.double(), HEIGHTS.double(), torch.arange(140) % 2)
    query = torch.rand(1, queries, generator=seeded(), dtype=torch.float64)
    choose("numba")
    for own in (None, maps, Maps(maps.knots[:1], maps.heights[:1])):
        for operation, scale in [("at_times", 7), ("inverse", 1)]:
            call = Call(operation, Curves(values, times[None]), own, scale * query, True)
            close(_kernels.back_ends.run(call).values, reference.run(call).values, 1e-14, 1e-12)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("knots", [2, 9, 30, 200])
def test_rows_of_every_length_around_a_vector(knots, dtype, choose):
    """In fortieths, so that points lie on knots, on each other, and at 0 and 1."""
    generator = seeded()

    def rising(*shape):
        return (torch.randint(41, shape, generator=generator).sort().values / 40).to(dtype)

    maps = Maps(rising(3, knots), rising(3, knots), torch.arange(60) % 3)
    maps.knots[:, 0], maps.knots[:, -1], maps.heights[:, -1] = 0, 1, 1
    choose("numba")
    for points in [*range(1, 26), 50, 64]:
        curves = Curves(rising(60, points).flip(1), torch.arange(points, dtype=dtype)[None], True)
        call = Call("on_grid", curves, maps)
        found, expected = _kernels.back_ends.run(call), reference.run(call)
        close(found.values, expected.values, 2 * torch.finfo(dtype).eps)


def test_a_slow_climb_is_no_rounding(back_end, choose):
    curves = (0.5 + 1e-7 * torch.arange(270.0))[None].to(choose(back_end))
    with pytest.raises(ValueError, match="survival probabilities"):
        functional.survival_at(curves, range(270), 1)


def test_without_checks_nan_is_no_probability(back_end, choose):
    calibrator = CiPOT(4, validate=False)
    calibrator.load_state_dict(CiPOT(4).fit(*cohort()).state_dict())
    curves = torch.tensor([[1, 0.9, torch.nan, 0.5, 0.4, 0.3, 0.2]]).to(choose(back_end))
    assert calibrator(curves, range(7)).isnan().tolist() == [[False] * 2 + [True] * 5]
    assert calibrator(curves, range(7), at=[2, 5.5, torch.nan]).isnan().all()
    assert calibrator.inverse(curves, range(7), 0.1).isnan().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_order_is_exact_and_the_batch_does_not_matter(fitted, dtype, back_end, choose):
    device = choose(back_end)
    bits = fitted.percentiles.to(dtype).view(getattr(torch, f"int{8 * dtype.itemsize}"))
    near = (bits[:, None] + torch.arange(-7, 8, dtype=bits.dtype)).view(dtype).flatten().flip(0)
    curves, times = torch.stack([near[:-1], near[1:], near[:-1]]).to(device), torch.arange(59.0)
    result = fitted(curves, times).cpu()
    assert_survival(result)
    assert torch.equal(result[0, 1:], result[1, :-1])
    for call in (fitted, lambda *a: fitted(*a, at=30.5), lambda *a: fitted.inverse(*a, 0.5)):
        close(call(curves[1:2], times), call(curves, times)[1:2], 0)


def test_a_grid_that_starts_at_the_smallest_float(back_end, choose):
    curves = torch.tensor([[1, 0.6, 0.3], [0.9, 0.6, 0.3]]).double().to(choose(back_end))
    for call, query in [(functional.survival_at, [0, 0.5, 3]), (functional.inverse_survival, 0.7)]:
        close(call(curves, [5e-324, 1, 2], query), call(curves, [1e-12, 1, 2], query))


@pytest.fixture(scope="module")
def hazard_maps():
    """Every term is at work, and the grids of `CASES` end before, among and after the edges."""
    curves, times, event, duration = cohort(600, hazard=1.5)
    fit = AutoCiPOT().fit(curves[:, :12], 2 * times[:12], event, 2 * duration)._fitted()
    bins, constants = fit.bins.clone(), fit.constants.clone()
    slopes = [field.LEVEL, field.BY_STEP, field.BY_WHOLE, *range(field.RAMPS, field.KNOTS)]
    bins[slopes] += 0.1 * torch.randn(len(slopes), bins.shape[1], generator=seeded())
    constants[[field.FLOOR, field.CEILING]] = constants.new_tensor([math.exp(-2.5), 2.5])
    constants[[field.BACKGROUND_BY_WHOLE, field.BACKGROUND_BY_SHIFT]] = 0.7
    shift = constants.new_tensor([0.3, -0.5, 0])
    background = 0.05 * (torch.arange(bins.shape[1]) % 3 == 1).double()
    return HazardMaps(bins, fit.late_bins, constants, background, shift)


@pytest.mark.parametrize("name", CASES)
def test_hazard_maps_equal_the_reference(name, hazard_maps, back_end, choose):
    values, times, _, cubic = CASES[name]
    device, maps = choose(back_end), hazard_maps.select(slice(len(values)))
    if name == "ties, linear":
        maps = maps._replace(background=None, shift=None)
    queries = {"on_grid": None, "at_times": torch.linspace(0, 12, 11)[None]}
    queries["inverse"] = torch.tensor([[0, 0.05, 0.27, 0.55, 0.93, 1]])
    for operation, query in queries.items():
        call = Call(operation, Curves(values, times, True), maps, query, cubic)
        moved = call._replace(
            curves=Curves(values.to(device), times.to(device), True),
            maps=HazardMaps(*on(device, None, maps)),
            query=on(device, None, [query])[0],
        )
        found, slack = (
            _kernels.back_ends.run(moved),
            1e-9 if values.dtype == torch.float64 else 2e-4,
        )
        assert found.sound and (found.values.shape, found.values.dtype) == call.layout()
        close(found.values, reference.run(call).values, slack, 10 * slack)
        assert (found.values.cpu().nan_to_num(posinf=1e30).diff() <= 0).all()


@pytest.mark.parametrize("kind", [CiPOT, AutoCiPOT])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_many_tiles_and_threads_equal_the_reference(kind, dtype, choose, monkeypatch):
    curves, times, event, duration = cohort(333, dtype=dtype, points=37)
    calibrator, at = kind().fit(curves, times, event, duration), torch.linspace(0, 5, 50)
    monkeypatch.setattr(launch, "_LEAST_WORK", 100)
    monkeypatch.setattr(launch, "_MOST_QUERIES", 32)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)

    def answers():
        own = calibrator(curves, times, at.expand(333, -1))
        return (
            calibrator(curves, times),
            calibrator(curves, times, at),
            own,
            calibrator.inverse(curves, times),
        )

    choose("numba")
    found = answers()
    assert torch.equal(found[1], found[2])
    choose("reference")
    for one, expected in zip(found, answers()):
        close(one, expected, *[1e-10 if dtype == torch.float64 else 2e-5] * 2)


@pytest.mark.parametrize("maps", ["one", "group", "mixed"])
def test_the_fused_gradient_is_the_references(maps, back_end, choose):
    values, weights = (
        rounded(torch.float32, 19)[0].clamp(min=1e-9),
        torch.randn(3, 19, generator=seeded()),
    )

    def gradient(device):
        tracked, own = values.to(device).requires_grad_(), Maps(*on(device, None, MAPS[maps]))
        found = _kernels.on_grid(Curves(tracked, torch.arange(19.0, device=device)[None]), own)
        return torch.autograd.grad(found.values, tracked, weights.to(device))[0]

    close(gradient(choose(back_end)), gradient(choose("reference")), 1e-6, 1e-5)


def test_second_derivatives_and_batched_gradients_pass_through_the_fused_one(fitted):
    curves, times = (part[..., 1:6] for part in cohort(3)[:2])

    def loss(c):
        return fitted(c, times).square()

    assert "OnGrid" in fitted(curves.requires_grad_(), times).grad_fn.name()
    assert torch.autograd.gradcheck(loss, curves, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(loss, curves)


@pytest.mark.parametrize(
    ("times", "query", "message"),
    [
        ([0, 2, 1, 3], 1, "`times` must"),
        ([0, 1, 2, torch.inf], 1, "`times` must"),
        (range(4), [-1.0], "`at` must"),
    ],
)
@pytest.mark.parametrize("kind", [CiPOT, AutoCiPOT])
def test_the_kernel_checks_the_grid_and_the_query(kind, times, query, message, back_end, choose):
    calibrator = kind().fit(*cohort())
    curves = TIES[:2, :4].to(choose(back_end))
    with pytest.raises(ValueError, match=message):
        calibrator(curves, times, query)
    with pytest.raises(ValueError, match="`times` must"):
        calibrator(curves, [[0, 1, 2, 3], [0, 1, 3, 2]])
    with pytest.raises(ValueError, match="`probs` must"):
        calibrator.inverse(curves, range(4), [0.5, 1.5])
