"""A public class has its source for editors, and a name for pickles that never changes."""

import inspect
import io
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path
from unittest import mock

import pytest
import torch

import cipot_torch
from cipot_torch import adapters, metrics

ROOT = Path(__file__).parents[2]
LAZY = ["CiPOTCallback", "CalibratedSurvivalCV"]
CLASSES = [("cipot_torch", name) for name in LAZY] + [
    (package.__name__, name)
    for package in (cipot_torch, adapters, metrics)
    for name, value in vars(package).items()
    if inspect.isclass(value) and value.__module__.startswith("cipot_torch")
]


def reference(module, name):
    """A pickle of the class itself."""
    return f"c{module}\n{name}\n.".encode()


@pytest.mark.parametrize(("package", "name"), CLASSES)
def test_the_source_is_found(package, name):
    source = inspect.getsource(getattr(sys.modules[package], name))
    assert f"class {name}" in source


@pytest.mark.parametrize(("package", "name"), CLASSES)
def test_both_names_open_with_weights_only(package, name):
    kind = getattr(sys.modules[package], name)
    saved = io.BytesIO()
    torch.save(kind, saved)
    alias = f"{package}.{name.lower()}"
    for module in (alias, package):
        renamed = io.BytesIO()
        with zipfile.ZipFile(saved) as source, zipfile.ZipFile(renamed, "w") as target:
            for entry in source.namelist():
                contents = source.read(entry)
                if entry.endswith("data.pkl"):
                    assert f"c{alias}\n{name}\n".encode() in contents
                    contents = contents.replace(alias.encode(), module.encode())
                target.writestr(entry, contents)
        renamed.seek(0)
        assert torch.load(renamed, weights_only=True) is kind


def test_both_names_open_in_a_process_that_has_imported_nothing():
    # The first pickle meets a package that is not imported, and the second a class that is not.
    aliased = [reference(f"{package}.{name.lower()}", name) for package, name in CLASSES]
    plain = [reference(package, name) for package, name in CLASSES]
    program = (
        "import pickle, sys\n"
        "for saved in pickle.load(sys.stdin.buffer): print(pickle.loads(saved).__name__)"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", program], input=pickle.dumps(aliased + plain), cwd=ROOT
    )
    assert output.decode().split() == 2 * [name for _, name in CLASSES]


def test_an_alias_does_not_hide_its_class_from_a_dotted_path():
    with mock.patch("cipot_torch.CiPOT.fit", return_value="patched"):
        assert cipot_torch.CiPOT().fit() == "patched"
