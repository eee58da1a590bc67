"""`Breslow` past its follow-up, and with very many strata."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from cipot_torch import CiPOTWarning
from cipot_torch._state.formats import decode, encode
from cipot_torch.adapters import Breslow

from ..helpers import close, seeded


def followed(ends, rates=(0.2, 0.2), count=1000, seed=0):
    """Log hazards, events, durations and strata, with uniform censoring up to each one's end."""
    generator = seeded(seed)
    strata = torch.arange(count) % len(ends)
    log_hz = torch.randn(count, generator=generator)
    hazards = log_hz.exp() * torch.tensor(rates)[strata]
    failure = torch.empty(count).exponential_(generator=generator) / hazards
    stop = torch.rand(count, generator=generator) * torch.tensor(ends)[strata]
    return log_hz, failure <= stop, failure.minimum(stop), strata


def fitted(*arguments, **options):
    *data, strata = followed(*arguments, **options)
    return Breslow().fit(*data, strata=strata)


@pytest.mark.parametrize("rate", [0.2, 0.01, 1e-9])
@pytest.mark.parametrize("times", [None, [1, 5]])
def test_a_stratum_read_far_past_its_follow_up_is_named(rate, times):
    *data, strata = followed([6, 2], (0.2, rate))
    breslow = Breslow().fit(*data, strata=np.array(["old", "new"])[strata])
    with pytest.warns(CiPOTWarning, match=r"ends at [12][.\d]* in stratum 'new'\. From"):
        breslow([0.0, 0.0], times, strata=["old", "new"])
    breslow([0.0], times, strata=["old"])
    breslow([0.0], [1, 2.2], strata=["new"])


def test_a_fit_of_version_3_warns_too_and_keeps_its_numbers():
    breslow = fitted([6, 2])
    state = decode(breslow.get_extra_state())
    del state.fit["end_risks"]
    older = Breslow()
    older.set_extra_state(encode(state))
    with pytest.warns(CiPOTWarning, match="in stratum 1"):
        curves = older([0.0], [1, 2, 5], strata=[1])[0]
    close(curves[:, :2], breslow([0.0], [1, 2], strata=[1])[0], 0)


def test_a_fit_without_strata_warns_too():
    breslow = Breslow().fit(*followed([2, 2])[:3])
    breslow([0.0], [2.2])
    with pytest.warns(CiPOTWarning, match="run to 5, but the baseline's follow-up ends at 1.9"):
        breslow([0.0], [5])


@pytest.mark.parametrize("rates", [(0.01,) * 5, (0.2,) * 5, (0.05, 0.2, 1, 5, 20)])
def test_ordinary_strata_get_no_warning(rates):
    for seed in range(5):
        breslow = fitted([5, 5, 4.8, 5, 5.2], rates, seed=seed)
        assert breslow(torch.full((5,), -3.0), strata=torch.arange(5))[0].isfinite().all()


def test_an_exported_call_serves_batches_of_any_size():
    breslow = fitted([6, 2, 6], (0.2,) * 3)
    batch = {0: torch.export.Dim("batch")}
    example = (torch.zeros(4),), {"strata": torch.tensor([0, 1, 2, 1])}
    shapes = {"log_hz": batch, "strata": batch}
    graph = torch.export.export(breslow, *example, dynamic_shapes=shapes).module()
    for count in (2, 7):
        log_hz = torch.linspace(-1, 1, count)
        strata = torch.arange(count) % 3
        with pytest.warns(CiPOTWarning, match="in stratum 1"):
            expected = breslow(log_hz, strata=strata)[0]
        close(graph(log_hz, strata=strata)[0], expected, 1e-6)


class Largest(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, operation, types, arguments=(), named=None):
        result = operation(*arguments, **named or {})
        tensors = filter(torch.is_tensor, tree_leaves(result))
        self.size = max([self.size, *(tensor.numel() for tensor in tensors)])
        return result


@pytest.mark.filterwarnings("ignore:The curves run to")
def test_memory_follows_the_batch():
    count = 1000
    log_hz, event, duration, strata = followed([5] * 50, [0.2] * 50, count)
    with Largest() as largest:
        breslow = Breslow().fit(log_hz, event, duration, strata=strata)
        curve, times = breslow(log_hz[7:8], strata=strata[7:8])
    assert largest.size <= 2 * count
    assert len(breslow.get_extra_state()) < 32 * count
    members = strata == 7
    alone = Breslow().fit(log_hz[members], event[members], duration[members])
    close(curve, alone(log_hz[7:8], times)[0], 1e-6)
    close(curve, breslow(log_hz, strata=strata)[0][7:8], 1e-6)
