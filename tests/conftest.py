import os
import tempfile

import pytest
import torch
from hypothesis import settings

os.environ.setdefault("PYCOX_DATA_DIR", tempfile.gettempdir())  # or it writes into site-packages
os.environ["MPLBACKEND"] = "Agg"
torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=["cpu", "cuda", "mps"])
def device(request):
    if not getattr(torch, request.param).is_available():
        pytest.skip(f"no {request.param} device")
    return torch.device(request.param)


@pytest.fixture(scope="session")
def gbsg():
    """Features, event and duration of the German Breast Cancer Study Group: real data with ties."""
    from sksurv.datasets import load_gbsg2
    from sksurv.preprocessing import OneHotEncoder

    table, outcome = load_gbsg2()
    x = OneHotEncoder().fit_transform(table)
    return (x - x.mean()) / x.std(), outcome["cens"].copy(), outcome["time"].copy()
