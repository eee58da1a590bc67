"""No tensor has a row and a column for each subject, as when [N, 1] meets [N] by mistake."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from cipot_torch import AutoCiPOT, CiPOT, CompetingRisks, GroupCiPOT, LocalCiPOT, adapters, evaluate

from ..helpers import cohort, seeded

N = 307
CURVES, TIMES, EVENT, DURATION = cohort(N)
HALF, FEATURES = torch.arange(N) % 2, torch.randn(N, 2, generator=seeded())
WEIGHT, ENTRY = {"weight": 1.0 + torch.arange(N) % 3}, {"entry": HALF * DURATION / 3}

pytestmark = pytest.mark.filterwarnings("ignore::cipot_torch.CiPOTWarning")


class Shapes(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, arguments=(), named=None):
        result = operation(*arguments, **named or {})
        for own in filter(torch.is_tensor, tree_leaves(result)):
            assert own.shape.count(N) < 2, operation
        return result


def test_the_check_sees_a_square():
    with Shapes(), pytest.raises(AssertionError):
        DURATION[:, None] - DURATION


@pytest.mark.parametrize(
    ("kind", "keys", "design"),
    [
        (CiPOT, {}, WEIGHT),
        (GroupCiPOT, {"group": HALF}, WEIGHT),
        (LocalCiPOT, {}, WEIGHT),
        (AutoCiPOT, {"features": FEATURES}, {}),
        (AutoCiPOT, {"features": FEATURES}, ENTRY),
        (AutoCiPOT, {"features": FEATURES}, WEIGHT | ENTRY),
        (CompetingRisks, {}, {}),
        (CompetingRisks, {}, WEIGHT | ENTRY),
    ],
)
def test_nothing_is_square_in_the_subjects(kind, keys, design):
    curves, event, cause = CURVES, EVENT, {}
    calibrator = kind() if kind is CompetingRisks else kind(resolution=0.01)
    if kind is CompetingRisks:
        curves = (1 - CURVES[:, None]).expand(-1, 2, -1) / 2
        event, cause = EVENT * (1 + HALF), {"cause": 1}
    with Shapes():
        adapters.Breslow().fit(FEATURES[:, :1], EVENT, DURATION, strata=HALF, **design)
        calibrator.fit(curves, TIMES, event, DURATION, **keys, **design)
        assert len(calibrator(curves, TIMES, 1.0, given=DURATION[:, None] / 9, **keys)) == N
        for given in (None, 0.1):
            named = {"group": HALF, "given": given, **keys, **design, **cause}
            assert evaluate(curves, TIMES, event, DURATION, calibrator, **named).horizons
