"""Give each calibrator's calls the arguments that its method declares, for `help` and errors."""

import inspect
from types import FunctionType
from typing import Any

from .._docstrings import documented


def with_arguments(call: Any, owner: type, arguments: dict[str, str]) -> Any:
    """The same code, with `**per_subject` shown as these `arguments`. A call costs no more."""
    twin: Any = FunctionType(
        call.__code__, call.__globals__, None, call.__defaults__, call.__closure__
    )
    twin.__kwdefaults__, twin.__doc__ = call.__kwdefaults__, call.__doc__
    twin.__qualname__, twin.generic = f"{owner.__qualname__}.{call.__name__}", call
    signature, types = inspect.signature(call), dict.fromkeys(arguments, "ArrayLike | None")
    *shared, _ = signature.parameters.values()
    named = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in types.items()
    ]
    twin.__signature__ = signature.replace(parameters=[*shared, *named])
    twin.__annotations__ = {
        k: v for k, v in call.__annotations__.items() if k != "per_subject"
    } | types
    return documented(twin, arguments)
