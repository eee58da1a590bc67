"""Every example in a docstring runs.

They are read from the source. Doctest's own search passes over the public classes, whose
`__module__` is an alias.
"""

import ast
import doctest
import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PROMPT = re.compile(r'^\s*(?:r?"""|#)?\s*>>> ', re.M)
FILES = [
    path.relative_to(ROOT)
    for path in sorted((ROOT / "cipot_torch").rglob("*.py"))
    if PROMPT.search(path.read_text("utf-8"))
]


def docstrings(source):
    """The name, first line and text of each."""
    for node in ast.walk(ast.parse(source)):
        may_have_one = isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef)
        if may_have_one and (text := ast.get_docstring(node)):
            yield getattr(node, "name", "the module"), node.body[0].lineno - 1, text


@pytest.mark.parametrize("path", FILES, ids=Path.as_posix)
def test_every_example_runs(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = (ROOT / path).read_text("utf-8")
    module = importlib.import_module(".".join(path.with_suffix("").parts).removesuffix(".__init__"))
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    complaints = []
    for name, line, text in docstrings(source):
        examples = doctest.DocTestParser().get_doctest(text, vars(module), name, str(path), line)
        runner.run(examples, out=complaints.append)
    assert not runner.failures, "".join(complaints)
    assert runner.tries == len(PROMPT.findall(source)), "an example did not run"
