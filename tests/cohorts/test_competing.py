"""`CompetingRisks`, and `from_causes`."""

import io
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.simulation.designs import TIMES, three_causes
from cipot_torch import (
    AutoCiPOT,
    CiPOT,
    CiPOTWarning,
    CompetingRisks,
    GroupCiPOT,
    LocalCiPOT,
    adapters,
)
from cipot_torch._inputs.checks import Checks
from cipot_torch._inputs.incidence import join, split

from ..helpers import close, cohort, rough_curves, seeded

SAMPLE = three_causes(900, 0)
DATA = SAMPLE.wrong, TIMES, SAMPLE.event, SAMPLE.duration
FITTED = CompetingRisks().fit(*DATA)
AT = torch.linspace(0, 9, 181, dtype=torch.float64)


def assert_incidence(values):
    assert (values >= 0).all() and (values.diff() >= 0).all() and (values.sum(1) <= 1).all()


def test_a_wrong_model_comes_near_the_truth():
    fitting, test = three_causes(4000, 2), three_causes(500, 3)
    found = CompetingRisks().fit(fitting.wrong, TIMES, *fitting[2:4])(test.wrong, TIMES)
    assert (found - test.truth).norm() < (test.wrong - test.truth).norm() / 4


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
@pytest.mark.parametrize("inner", [AutoCiPOT, CiPOT, LocalCiPOT])
@pytest.mark.filterwarnings("ignore::cipot_torch.CiPOTWarning")
def test_results_never_fall_nor_sum_to_more_than_1(inner, dtype):
    calibrator = CompetingRisks(inner()).fit(SAMPLE.truth / 3, *DATA[1:])
    incidence = SAMPLE.wrong.to(dtype)
    for found in (calibrator(incidence, TIMES), calibrator(incidence, TIMES, AT)):
        assert_incidence(found)
    close(calibrator(incidence, TIMES, TIMES), calibrator(incidence, TIMES), 1e-5)
    assert calibrator(incidence, TIMES, 1.0).shape == (900, 3)
    assert calibrator(incidence[:0], TIMES, [1, 2]).shape == (0, 3, 2)


@given(st.integers(1, 20), st.integers(1, 30), st.integers(0, 999), st.booleans())
def test_joining_undoes_splitting(causes, points, seed, tracked):
    curves = rough_curves(19 * causes, points, seed)[0].view(19, causes, points)
    curves[0, 0, points // 2 :] = 0
    incidence = join(curves.requires_grad_(tracked))
    assert_incidence(incidence)
    close(1 - incidence.sum(1), curves.prod(1), 1e-9)
    close(join(split(incidence, Checks())), incidence, 2e-7)  # splitting leaves 1e-7 alive


def test_constant_hazards_have_their_closed_form():
    rates = torch.rand(7, 4, 1, generator=seeded(), dtype=torch.float64)
    total = rates.sum(1, keepdim=True)
    found, _ = adapters.from_causes((-rates * TIMES).exp(), TIMES)
    close(found, rates / total * (1 - (-total * TIMES).exp()))


def test_one_cause_is_an_ordinary_calibrator():
    curves, times, *outcomes = cohort(hazard=0.6)
    found = CompetingRisks().fit(1 - curves[:, None], times, *outcomes)(1 - curves[:, None], times)
    close(1 - found[:, 0], AutoCiPOT().fit(curves, times, *outcomes)(curves, times), 1e-7)


def test_a_cause_without_events_is_left_alone():
    with pytest.warns(CiPOTWarning, match="Cause 3 has no events"):
        calibrator = CompetingRisks().fit(*DATA[:2], SAMPLE.event % 3, SAMPLE.duration)
    before, after = (split(own[:50], Checks()) for own in (DATA[0], calibrator(*DATA[:2])))
    close(after[:, 2], before[:, 2], 1e-6)
    assert "Cause 3: It had no events" in calibrator.summary()
    with pytest.warns(CiPOTWarning, match="has no events"):
        calibrator.fit(*DATA[:2], 0 * SAMPLE.event, SAMPLE.duration)
    close(calibrator(*DATA[:2]), DATA[0])


def test_batches_state_and_pickles_give_the_same():
    streamed = CompetingRisks()
    for rows in torch.arange(900).split(400):
        streamed = pickle.loads(pickle.dumps(streamed))
        streamed.update(DATA[0][rows], TIMES.expand(len(rows), -1), *(c[rows] for c in DATA[2:]))
    loaded, file = CompetingRisks(CiPOT()), io.BytesIO()
    torch.save(FITTED.state_dict(), file)
    file.seek(0)
    loaded.load_state_dict(torch.load(file, weights_only=True))
    for other in (streamed.compute(), loaded, pickle.loads(pickle.dumps(FITTED))):
        close(other(*DATA[:2]), FITTED(*DATA[:2]), 1e-7)
        assert other.summary() == FITTED.summary()


def test_features_and_groups_reach_each_cause():
    site = torch.arange(900) % 2
    wrong, _ = adapters.from_causes(
        split(SAMPLE.truth, Checks()) ** (0.5 + 1.5 * site[:, None, None]), TIMES
    )
    event, duration = DATA[2:]
    on_grid = event * (duration <= TIMES[-1]), duration.clip(max=TIMES[-1])
    for inner, name in [(AutoCiPOT(), "features"), (GroupCiPOT(censoring="iterated"), "group")]:
        fitted = CompetingRisks(inner).fit(wrong, TIMES, *on_grid, **{name: site})
        error = fitted(wrong, TIMES, **{name: site}) - SAMPLE.truth
        assert error.norm() < 0.6 * (wrong - SAMPLE.truth).norm()
        with pytest.raises(ValueError, match=name):
            fitted(wrong, TIMES)


def test_given_and_the_time_free_of_every_cause():
    at = torch.tensor([0.2, 0.5, 1.3], dtype=torch.float64)
    plain = FITTED(*DATA[:2], at)
    expected = (plain - plain[..., 1:2]).clamp(min=0) / (1 - plain[..., 1:2].sum(1, keepdim=True))
    close(FITTED(*DATA[:2], at, given=0.5), expected)
    free = 1 - FITTED(*DATA[:2]).sum(1)
    close(FITTED.restricted_mean(*DATA[:2], 2), torch.trapezoid(free, TIMES), 3e-3)
    medians = FITTED.inverse(*DATA[:2], 0.5)
    close(FITTED(*DATA[:2], medians[:, None]).sum(1)[medians < 2].mean(), 0.5, 1e-3)


def test_gradients():
    def work(logits):
        incidence = logits.softmax(1)[:, :-1].view(2, 3, 5).cumsum(2)
        return FITTED(incidence, TIMES[4:24:4]), FITTED(incidence, TIMES[4:24:4], [0.5, 1.4])

    logits = torch.randn(2, 16, generator=seeded(), dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(work, logits, atol=1e-4)
    whole = SAMPLE.wrong[:9].clone().requires_grad_()
    assert torch.autograd.grad(FITTED(whole, TIMES, AT).sum(), whole)[0].isfinite().all()


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.slow
def test_export_with_a_dynamic_batch():
    class Layer(torch.nn.Module):
        def forward(self, incidence):
            return fitted(incidence, TIMES, at=[0.33, 3.0])

    two = DATA[0][:, :2].clone()
    fitted = CompetingRisks().fit(two, TIMES, DATA[2] % 3, DATA[3])
    shapes = [{0: torch.export.Dim("batch")}]
    program = torch.export.export(Layer(), (two[:5].clone(),), dynamic_shapes=shapes).module()
    close(program(two), Layer()(two), 1e-7)


FREE = 1 - DATA[0].sum(1, keepdim=True)


@pytest.mark.parametrize(
    ("incidence", "words"),
    [
        (DATA[0].permute(1, 2, 0), "as pycox gives it"),
        (DATA[0].transpose(1, 2), "swap the last axes"),
        (DATA[0].transpose(0, 1), "along the second axis"),
        (torch.cat([FREE, DATA[0]], 1), "as hazardous gives it"),
        (1 - DATA[0], "as Neural Fine-Gray gives it"),
        (1 - split(DATA[0], Checks()), "from_causes"),
        (DATA[0] / FREE * 0 / 0, "NaN"),
        (DATA[0][:, 0], "for one cause"),
        (DATA[0].repeat(1, 7, 1) / 7, "at most 20 causes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_layouts_are_named(incidence, words):
    for call in (
        lambda: CompetingRisks().fit(incidence, *DATA[1:]),
        lambda: FITTED(incidence, TIMES),
    ):
        with pytest.raises(ValueError, match=words):
            call()


def test_refusals():
    for call, words in [
        (lambda: AutoCiPOT().fit(1 - DATA[0][:, 0], *DATA[1:]), "CompetingRisks"),
        (lambda: AutoCiPOT().fit(*DATA), "CompetingRisks"),
        (lambda: CompetingRisks().fit(DATA[0][:, :2], *DATA[1:]), r"`event`.*3 in rows"),
        (lambda: FITTED(DATA[0][:, :2], TIMES), "the 3 causes of fitting"),
        (lambda: CompetingRisks(CompetingRisks()), "such as `AutoCiPOT"),
        (lambda: adapters.from_causes(*DATA[:2]), "needs no adapter"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
