"""A damaged state is refused in the usual words, or else opens as it was saved."""

import pickle
import random

import pytest
import torch

from cipot_torch import CiPOT
from cipot_torch._callback import records
from cipot_torch._state.formats import decode, pack, unpack
from cipot_torch._state.module import saved_bytes
from cipot_torch.adapters import Breslow

from ..helpers import cohort

DATA = cohort(40)


def flips(data, count=400):
    """Copies in which one byte differs: by one bit, or by any."""
    generator = random.Random(0)
    for _ in range(count):
        damaged = bytearray(data)
        mask = generator.choice([1 << generator.randrange(8), generator.randrange(1, 256)])
        damaged[generator.randrange(len(data))] ^= mask
        yield bytes(damaged)


def as_tensor(data):
    return torch.frombuffer(bytearray(data), dtype=torch.uint8)


def from_state_dict(module, damaged):
    twin = type(module)()
    twin.load_state_dict({"_extra_state": as_tensor(damaged)})
    return twin


def from_pickle(module, damaged):
    pickled = pickle.dumps(module)
    assert saved_bytes(module) in pickled
    return pickle.loads(pickled.replace(saved_bytes(module), damaged))


def from_checkpoint(module, damaged):
    checkpoint = {}
    records.write(checkpoint, [{"weights": {}, "calibrator": as_tensor(damaged)}])
    return records.restore(records.read(checkpoint)[0])


@pytest.fixture(scope="module")
def modules():
    strata = torch.arange(40) % 2
    return {
        "CiPOT": CiPOT(3).fit(*DATA),
        "Breslow": Breslow().fit(torch.zeros(40), *DATA[2:], strata=strata),
    }


@pytest.mark.parametrize(
    ("kind", "load"),
    [
        ("CiPOT", from_state_dict),
        ("CiPOT", from_pickle),
        ("CiPOT", from_checkpoint),
        ("Breslow", from_state_dict),
    ],
)
def test_flipped_bytes_never_pass_or_crash(kind, load, modules):
    module = modules[kind]
    intact = saved_bytes(module)
    outcomes = set()
    for damaged in flips(intact):
        try:
            outcomes.add(saved_bytes(load(module, damaged)))
        except ValueError as error:
            assert "The saved state" in str(error)
            outcomes.add("refused")
    assert outcomes - {intact} == {"refused"}


@pytest.mark.parametrize("dtype", ["<,8", ",f8", "<08", "(f8", "<a8", "<O8", "<U2", "<i8", ">f8"])
def test_a_damaged_dtype_is_refused(dtype, modules):
    with pytest.raises(ValueError, match="damaged"):
        decode(saved_bytes(modules["CiPOT"]).replace(b"<f8", dtype.encode()))
    pickled = pickle.dumps(CiPOT().update(*DATA))
    with pytest.raises(ValueError, match="damaged"):
        pickle.loads(pickled.replace(b"<f8", dtype.encode()))


def test_a_damaged_conformal_set_is_refused():
    calibrator = CiPOT().update(*DATA)
    body = calibrator.__getstate__()["conformal_set"]["columns"][1]
    pickled = pickle.dumps(calibrator)
    variants = [pickled.replace(body, damaged) for damaged in flips(body, 100)]
    for damaged in [*variants, pickled.replace(b"duration", b"duratiom")]:
        with pytest.raises(ValueError, match="damaged"):
            pickle.loads(damaged)


@pytest.mark.parametrize("entry", [["<,8", [4]], ["<f4", [4]], ["<f8", [3]], ["<f8", [-1]], [], 4])
def test_a_damaged_layout_without_checksums_is_refused(entry):
    values = torch.arange(4, dtype=torch.float64)
    body = pack({"high": values})[1]
    assert torch.equal(unpack({"high": ["<f8", [4]]}, body)["high"], values)
    with pytest.raises(ValueError, match="damaged"):
        unpack({"high": entry}, body)
