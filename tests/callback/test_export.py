import io

import pytest
import torch

from cipot_torch import CiPOT, CiPOTCallback, GroupCiPOT, LocalCiPOT

from ..helpers import close, cohort
from .models import VALIDATION, Model, by_hand, train

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
X = VALIDATION[0]


class Deployed(torch.nn.Module):
    def __init__(self, model, calibrator):
        super().__init__()
        self.model, self.calibrator = model.eval(), calibrator

    def forward(self, x):
        curves, times = self.model.predict_survival(x)
        return (
            self.calibrator(curves.float(), times),
            self.calibrator(curves, times, at=[365.0, 4000.0]),
            self.calibrator.inverse(curves, times, 0.5),
        )


def assert_same(compiled, eager):
    for rows in (slice(9), slice(61), slice(2)):
        for found, expected in zip(compiled(X[rows]), eager(X[rows]), strict=True):
            close(found.detach(), expected.detach(), 1e-5, 1e-5)


class Uncounted(Model):
    def predict_survival(self, x):
        times = torch.linspace(0, 3000, 20, dtype=torch.float64)
        return (-(self.net(x).double() - 7).exp() * times).exp(), times


@pytest.fixture
def deployed():
    torch.compiler.reset()
    model, _ = train(CiPOTCallback(), model=Uncounted(), max_epochs=1)
    return Deployed(model, model.calibrator)


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize("strict", [True, False])
def test_export_with_a_dynamic_batch(deployed, validate, strict):
    deployed.calibrator.validate = validate
    shapes = [{0: torch.export.Dim("batch")}]
    file = io.BytesIO()
    program = torch.export.export(deployed, (X[:5],), dynamic_shapes=shapes, strict=strict)
    torch.export.save(program, file)
    assert_same(torch.export.load(file).module(), deployed)


def test_compile_in_one_graph(deployed):
    compiled = torch.compile(deployed, fullgraph=True, dynamic=True)
    with torch.no_grad():
        assert_same(compiled, deployed)
        with pytest.raises(RuntimeError, match="survival probabilities"):
            compiled(X[:9] * torch.nan)
        deployed.model.load_state_dict(Model().state_dict())
        with pytest.raises(RuntimeError, match="not the ones that it was fitted for"):
            compiled(X[:9])


def test_compile_with_gradients_follows_a_refit(deployed):
    deployed.calibrator = by_hand(deployed.model, calibrator=CiPOT())
    compiled = torch.compile(deployed, fullgraph=True, dynamic=True, backend="aot_eager")
    assert_same(compiled, deployed)
    by_hand(deployed.model, (X, VALIDATION[1], VALIDATION[2] / 2), deployed.calibrator)
    assert_same(compiled, deployed)


@pytest.mark.parametrize("kind", [GroupCiPOT, LocalCiPOT])
def test_group_and_local_maps_are_traced(kind):
    class Layer(torch.nn.Module):
        def forward(self, curves, group):
            return calibrator(curves, data.times, **({"group": group} if keys else {}))

    data, group = cohort(), torch.arange(300) % 2
    keys = {"group": group} if kind is GroupCiPOT else {}
    calibrator, batch = kind().fit(*data, **keys), {0: torch.export.Dim("batch")}
    example = data.curves[:5].clone(), group[:5].clone()
    exported = torch.export.export(Layer(), example, dynamic_shapes=[batch, batch]).module()
    for traced in (exported, torch.compile(Layer(), fullgraph=True, backend="aot_eager")):
        close(traced(data.curves, group), Layer()(data.curves, group))


@pytest.mark.parametrize("dynamic", [None, True])
@pytest.mark.parametrize("kind", [CiPOT, LocalCiPOT])
def test_compiled_code_mends_rounding(kind, dynamic):
    def twice(curves):
        return calibrator(calibrator(curves, times), times)

    torch.compiler.reset()
    curves, times = cohort()[:2]
    calibrator, rough = kind(4).fit(*cohort()), curves.clone()
    rough[:, 1] = 1 + 1e-7
    compiled = torch.compile(twice, fullgraph=True, dynamic=dynamic, backend="aot_eager")
    for batch in (curves, rough, rough[:7], curves[:0]):
        close(compiled(batch), twice(batch))


def test_a_withdrawn_calibrator_is_not_exported(deployed):
    deployed.model.load_state_dict(Model().state_dict())
    with pytest.raises(ValueError, match="not the ones that it was fitted for"):
        torch.export.export(deployed, (X[:5],))
