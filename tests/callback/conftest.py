import warnings

import pytest


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Lightning's own advice is ignored here. Warnings of the library still fail a test."""
    monkeypatch.chdir(tmp_path)
    warnings.filterwarnings("ignore", module="(pytorch_)?lightning")
    warnings.filterwarnings("ignore", module="torch.optim")
