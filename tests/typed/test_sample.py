import subprocess
import sys
from pathlib import Path

import pytest

SAMPLE = Path(__file__).with_name("sample.py")
CHECKERS = {"mypy": [], "pyright": ["--pythonpath", sys.executable]}


@pytest.mark.slow
@pytest.mark.parametrize("checker", CHECKERS)
def test_a_type_checker_sees_the_calls(checker, monkeypatch):
    monkeypatch.setenv("PYRIGHT_PYTHON_IGNORE_WARNINGS", "1")  # or it asks for a newer release
    command = [sys.executable, "-m", checker, *CHECKERS[checker], str(SAMPLE)]
    result = subprocess.run(command, cwd=SAMPLE.parents[2], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
