"""The public names and signatures. A line of public_api.txt may gain optional arguments only."""

import inspect
from pathlib import Path
from typing import Any

import cipot_torch

PINNED = Path(__file__).with_name("public_api.txt")


def public(module=cipot_torch, prefix=""):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public(value, f"{name}.")
        else:
            yield prefix + name, value


def signature(function):
    bare = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(bare))


def describe():
    for name, value in [
        *public(),
        *((n, getattr(cipot_torch, n)) for n in ("Report", "CalibratedSurvivalCV")),
    ]:
        is_exception = inspect.isclass(value) and issubclass(value, Exception)
        yield f"{name}({value.__base__.__name__})" if is_exception else name + signature(value)
        ours = [k for k in getattr(value, "__mro__", []) if k.__module__.startswith("cipot_torch")]
        for member in sorted({m for kind in ours for m in vars(kind) if not m.startswith("_")}):
            found = getattr(value, member)
            if not member.startswith("on_") and not member.endswith("_request"):  # hooks
                yield f"{name}.{member}{signature(found) if callable(found) else ''}"


def test_names_and_signatures_are_pinned():
    assert list(describe()) == PINNED.read_text().splitlines()


def test_help_explains_every_argument():
    calls = [(name, value) for name, value in public() if not inspect.isclass(value)]
    for name, kind in [*public(), ("CV", cipot_torch.CalibratedSurvivalCV)]:
        if inspect.isclass(kind) and not issubclass(kind, Exception):
            assert ">>>" in kind.__doc__, name
            members = ("fit", "update", "compute", "forward", "inverse", "calibrate", "predict")
            found = [getattr(kind, member, None) for member in members]
            calls += [(name, kind), *((name, call) for call in found if call)]
    for name, call in calls:
        for parameter in inspect.signature(call).parameters.values():
            if parameter.name != "self":
                assert parameter.kind != parameter.VAR_KEYWORD, name
                assert parameter.annotation not in (parameter.empty, Any, "Any"), name
                assert f"{parameter.name}:" in call.__doc__, name
        assert inspect.isclass(call) or "Returns:" in call.__doc__, name
