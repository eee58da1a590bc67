import gc
import os
import tempfile

import pytest
import torch
from hypothesis import settings

from . import standin

os.environ.setdefault("PYCOX_DATA_DIR", tempfile.gettempdir())  # or it writes into site-packages
os.environ["MPLBACKEND"] = "Agg"
torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


ACCELERATORS = ["standin", "standin without float64"]
ACCELERATORS += [name for name in ("cuda", "mps") if getattr(torch, name).is_available()]


def pytest_collection_finish():
    gc.freeze()  # or each `gc.collect()` walks all that was imported


def pytest_unconfigure():
    gc.unfreeze()  # or Triton reports leaks at exit


def _device(name, monkeypatch):
    monkeypatch.setitem(standin.RULES, "float64", "without" not in name)
    return standin.DEVICE if name.startswith("standin") else torch.device(name)


@pytest.fixture(params=ACCELERATORS)
def accelerator(request, monkeypatch):
    return _device(request.param, monkeypatch)


@pytest.fixture(params=["cpu", *ACCELERATORS])
def device(request, monkeypatch):
    return _device(request.param, monkeypatch)


@pytest.fixture(scope="session")
def gbsg():
    """Features, event and duration of the German Breast Cancer Study Group: real data with ties."""
    from sksurv.datasets import load_gbsg2
    from sksurv.preprocessing import OneHotEncoder

    table, outcome = load_gbsg2()
    x = OneHotEncoder().fit_transform(table)
    return (x - x.mean()) / x.std(), outcome["cens"].copy(), outcome["time"].copy()
