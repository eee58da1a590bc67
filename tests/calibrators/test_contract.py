"""The laws that every calibrator keeps."""

import copy
import io
import pickle

import pytest
import torch
from torch import nn

from cipot_torch import AutoCiPOT, CiPOT, GroupCiPOT, LocalCiPOT, evaluate, metrics
from cipot_torch._support import tensors

from .. import standin
from ..helpers import assert_survival, close, cohort

KINDS = {
    "exact": (CiPOT, {}),
    "repeated": (CiPOT, {"levels": [0.2, 0.5, 0.9], "repetitions": 7, "interpolation": "linear"}),
    "iterated": (CiPOT, {"censoring": "iterated"}),
    "rounded": (CiPOT, {"resolution": 0.1}),
    "group": (GroupCiPOT, {"min_size": 50}),
    "group iterated": (GroupCiPOT, {"censoring": "iterated", "resolution": 0.1}),
    "local": (LocalCiPOT, {"anchors": 4}),
    "local blur": (LocalCiPOT, {"censoring": "blur"}),
    "local covariate": (LocalCiPOT, {"resolution": 0.1}),
    "auto": (AutoCiPOT, {}),
    "auto features": (AutoCiPOT, {"resolution": 0.1, "interpolation": "linear"}),
}


class Case:
    def __init__(self, name):
        self.kind, self.options = KINDS[name]
        self.data = cohort()
        self.keys = {"group": torch.arange(300) % 2 + 2**60} if self.kind is GroupCiPOT else {}
        if name == "local covariate":
            self.keys = {"covariate": torch.arange(300.0).sin()}
        if name == "auto features":
            self.keys = {
                "features": torch.stack([self.data.curves[:, 4].float(), torch.arange(300) % 3], 1)
            }
        self.calibrator = self.new().fit(*self.data, **self.keys)

    def new(self, **options):
        return self.kind(**self.options, **options)

    def keys_of(self, rows=slice(None), device="cpu"):
        return {name: value[rows].to(device) for name, value in self.keys.items()}

    def forward(self, calibrator=None, curves=None, **query):
        curves = self.data.curves if curves is None else curves
        keys = self.keys_of(device=curves.device)
        return (calibrator or self.calibrator)(curves, self.data.times, **query, **keys)

    def inverse(self, calibrator=None, curves=None, **query):
        curves = self.data.curves if curves is None else curves
        keys = self.keys_of(device=curves.device)
        return (calibrator or self.calibrator).inverse(curves, self.data.times, **query, **keys)


@pytest.fixture(params=KINDS)
def case(request):
    return Case(request.param)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_curves_stay_curves_in_every_dtype(case, dtype):
    curves = case.data.curves.to(dtype)
    result = case.forward(curves=curves)
    assert result.dtype == (dtype if dtype == torch.float64 else torch.float32)
    assert_survival(result)
    assert (result[:, 0] == 1).all()
    close(result, case.forward(curves=curves.double()), 1e-5)


def test_at_the_grid_is_forward(case):
    close(case.forward(at=case.data.times), case.forward())
    assert case.forward(at=1).shape == case.inverse(probs=0.5).shape == (300,)
    assert_survival(case.forward(at=torch.linspace(0, 9, 200)))


def test_inverse_undoes_forward(case):
    levels = case.calibrator.levels
    close(case.forward(at=case.inverse()), levels.expand(300, -1), 1e-7)
    close(case.forward(at=case.inverse(probs=[0.013, 0.77])), [[0.013, 0.77]] * 300, 1e-7)


def test_batches_equal_the_whole(case):
    calibrator = case.new()
    for rows in (slice(0, 1), slice(1, 1), slice(1, 120), slice(120, None)):
        calibrator.update(*case.data.rows(rows), **case.keys_of(rows))
    assert calibrator.compute() is calibrator
    close(case.forward(calibrator), case.forward(), 1e-12)
    for rows in (slice(7, 8), slice(0, 0)):
        part = calibrator(case.data.curves[rows], case.data.times, **case.keys_of(rows))
        close(part, case.forward()[rows], 1e-12)


def test_blocks_change_nothing(case, monkeypatch):
    expected = case.forward(), case.forward(at=[0.3, 2]), case.inverse()
    monkeypatch.setattr(tensors, "BLOCK", 256)
    calibrator = case.new().fit(*case.data, **case.keys)
    found = (
        case.forward(calibrator),
        case.forward(calibrator, at=[0.3, 2]),
        case.inverse(calibrator),
    )
    for first, second in zip(found, expected):
        close(first, second)


def test_per_row_grids_equal_a_shared_one(case):
    curves, times, event, duration = case.data
    times = times.expand_as(curves)
    calibrator = case.new().fit(curves, times, event, duration, **case.keys)
    close(calibrator(curves, times, **case.keys), case.forward())
    close(calibrator.inverse(curves, times, **case.keys), case.inverse())


def test_fit_forgets(case):
    calibrator = case.new().fit(*cohort(hazard=0.5, seed=1), **case.keys)
    close(case.forward(calibrator.fit(*case.data, **case.keys)), case.forward(), 0)


def test_reload_into_a_bare_calibrator(case):
    file = io.BytesIO()
    torch.save(case.calibrator.state_dict(), file)
    loaded = case.kind()
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for twin in (loaded, copy.deepcopy(loaded), pickle.loads(pickle.dumps(loaded))):
        assert repr(twin) == repr(case.calibrator)
        close(case.forward(twin, at=0.33), case.forward(at=0.33), 0)
        close(case.inverse(twin), case.inverse(), 0)


def test_a_parents_cast_leaves_the_map(case):
    expected = case.forward()
    nn.Sequential(nn.Linear(1, 1), case.calibrator).half().bfloat16()
    close(case.forward(), expected, 0)


def test_gradients_reach_the_curves(case):
    with torch.inference_mode():
        calibrator = case.new().fit(*case.data, **case.keys)
    curves, times = case.data.curves[:4, 1:6].clone().requires_grad_(), case.data.times[1:6]
    keys = case.keys_of(slice(4))
    assert torch.autograd.gradcheck(lambda c: calibrator(c, times, **keys), curves)
    assert torch.autograd.gradcheck(lambda c: calibrator(c, times, at=0.3, **keys), curves)
    flat = torch.tensor([[1.0, 1, 0, 0, 0]] * 4, requires_grad=True)
    calibrator(flat, times, at=[0, 0.3, 9], **keys).sum().backward()
    assert flat.grad.isfinite().all()


def test_nothing_is_read_back_without_checks(case):
    calibrator = case.new(validate=False).fit(*case.data, **case.keys)
    curves = case.data.curves.float().to("meta")
    results = [
        case.forward(calibrator, curves),
        case.forward(calibrator, curves, at=[1, 2]),
        case.inverse(calibrator, curves, probs=0.5),
        case.inverse(calibrator, curves),
    ]
    assert all(result.is_meta for result in results)
    assert [r.shape[1:] for r in results] == [(25,), (2,), (), calibrator.levels.shape]


def test_results_follow_the_device(case, device):
    curves, times, event, duration = case.data
    curves = curves.float().to(device)
    calibrator = case.new().fit(curves, times.numpy(), event, duration, **case.keys)
    for method in (case.forward, case.inverse):
        result = method(calibrator, curves)
        assert result.device.type == device.type
        close(result, method(), 1e-3, 1e-3)


def test_arguments_are_left_alone(case):
    data = case.data._replace(curves=case.data.curves + 2e-7)
    before = copy.deepcopy(data)
    calibrator = case.new().fit(*data, **case.keys)
    case.forward(calibrator, data.curves).zero_()
    case.inverse(calibrator, data.curves)
    assert all(map(torch.equal, data, before))


def test_a_refusal_leaves_the_fit(case):
    expected = case.forward()
    bad = case.data._replace(duration=-case.data.duration)
    for method in (case.calibrator.fit, case.calibrator.update):
        with pytest.raises(ValueError, match="duration"):
            method(*bad, **case.keys)
    with pytest.raises(ValueError, match="no subjects"):
        case.calibrator.fit(*case.data.rows(slice(0)), **case.keys_of(slice(0)))
    close(case.forward(), expected, 0)
    close(case.forward(case.calibrator.compute()), expected, 0)


def test_use_before_fit(case):
    for method in (case.forward, case.inverse):
        with pytest.raises(ValueError, match="not fitted"):
            method(case.new())
    with pytest.raises(ValueError, match="no subjects"):
        case.new().compute()


@pytest.mark.parametrize("n", [1, 3])
def test_too_few_subjects_warn_and_give_a_valid_map(case, n):
    with pytest.warns(UserWarning) as caught:
        calibrator = case.new().fit(*case.data.rows(slice(n)), **case.keys_of(slice(n)))
        assert_survival(case.forward(calibrator))
    assert any("Too few subjects" in str(item.message) for item in caught)


def test_no_events_warn_and_give_a_valid_map(case):
    with pytest.warns(UserWarning, match="no events"):
        calibrator = case.new().fit(*case.data._replace(event=torch.zeros(300)), **case.keys)
    assert_survival(case.forward(calibrator))


@pytest.mark.filterwarnings(
    "ignore:After calibration"
)  # a seventh of the subjects outlive their curves
def test_censoring_where_the_curve_is_0_or_1(case):
    curves, times, event, duration = copy.deepcopy(case.data)
    curves[:40], curves[40:80], event[:80] = 0, 1, False
    calibrator = case.new().fit(curves, times, event, duration, **case.keys)
    assert_survival(case.forward(calibrator, curves))
    assert not case.inverse(calibrator, curves).isnan().any()


def test_evaluate_scores_the_calibrated_curve(case):
    duration, resolution = case.data.duration[:, None], case.options.get("resolution", 0)
    scores, upper = case.forward(at=duration), case.forward(at=(duration - resolution).clamp(min=0))
    report = evaluate(*case.data, case.calibrator, **case.keys, resamples=0)
    expected = metrics.marginal_calibration(scores, case.data.event, upper=upper)
    close(report.calibrated["cal_margin"], expected)
    assert expected < report.raw["cal_margin"] / 5


@pytest.mark.parametrize("validate", [True, False])
def test_host_reads(case, validate):
    def reads(call, *arguments):
        standin.CALLS.clear()
        call(*arguments, **keys)
        return standin.CALLS["host reads"]

    data, keys = (
        [part.to(standin.DEVICE) for part in case.data],
        case.keys_of(device=standin.DEVICE),
    )
    calibrator = case.new(validate=validate)
    assert reads(calibrator.update, *data) == validate
    calibrator.compute()
    assert reads(calibrator, *data[:2]) == reads(calibrator.inverse, *data[:2]) == validate
