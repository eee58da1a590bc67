"""A model, its baseline and its calibrator run in onnxruntime as they do in PyTorch."""

import onnxruntime
import pytest
import torch

from cipot_torch import AutoCiPOT, CiPOT, CompetingRisks, GroupCiPOT, LocalCiPOT, adapters

from .callback.models import subjects
from .helpers import close

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
X, EVENT, DURATION = subjects(400, 0)
CUTS = torch.linspace(250, 3000, 12)


class Served(torch.nn.Module):
    def __init__(self, head, calibrator, argument=None):
        super().__init__()
        torch.manual_seed(0)
        self.head, self.argument, self.net = head, argument, torch.nn.Linear(3, 25)
        self.baseline = adapters.Breslow().fit(2 * X[:, 0], EVENT, DURATION)
        event = EVENT * (1 + (X[:, 2] > 0)) if head == "causes" else EVENT
        self.calibrator = calibrator.fit(*self.raw(X), event, DURATION, **self.keys(X))

    def raw(self, x):
        logits = self.net(x) / 3
        if self.head == "cox":
            return self.baseline(2 * x[:, 0], CUTS)
        if self.head == "hazards":
            return adapters.from_hazards(logits[:, :12] + x[:, :1] - 1, CUTS, logits=True)
        if self.head == "pmf":
            return adapters.from_pmf(logits[:, :13], CUTS, logits=True)
        if self.head == "weibull":
            return adapters.from_weibull(7 - x[:, :1], CUTS)
        return logits.softmax(1)[:, 1:].unflatten(1, (2, 12)).cumsum(2), CUTS

    def keys(self, x):
        return {"group": {"group": (x[:, 1] > 0).long()}, "features": {"features": x}}.get(
            self.argument, {}
        )

    def forward(self, x):
        raw, keys = self.raw(x), self.keys(x)
        return self.calibrator(*raw, **keys), self.calibrator(*raw, [100, 1111, 4000], **keys)


@pytest.mark.filterwarnings("ignore::cipot_torch.CiPOTWarning")
@pytest.mark.parametrize(
    ("head", "kind", "argument"),
    [
        ("cox", AutoCiPOT, "features"),
        ("hazards", CiPOT, None),
        ("pmf", GroupCiPOT, "group"),
        ("weibull", LocalCiPOT, None),
        ("causes", lambda: CompetingRisks(CiPOT(interpolation="linear")), None),
    ],
)
def test_onnxruntime_agrees(head, kind, argument, tmp_path):
    model, path = Served(head, kind(), argument).eval(), tmp_path / "model.onnx"
    shapes = [{0: torch.export.Dim("batch")}]
    torch.onnx.export(model, (X[:5].clone(),), path, dynamic_shapes=shapes, dynamo=True)
    session = onnxruntime.InferenceSession(path)
    for x in (X[:1], X[:77], 5 * X[:77]):
        for found, expected in zip(session.run(None, {"x": x.numpy()}), model(x), strict=True):
            close(found, expected.detach(), 1e-4)
    bad = X[:4].index_fill(0, torch.tensor(2), torch.nan)
    assert all(torch.tensor(own).isnan().all() for own in session.run(None, {"x": bad.numpy()}))
