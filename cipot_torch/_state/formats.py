"""The saved form of a fit, in every format version."""

import json
import zlib
from typing import Any, NamedTuple

from torch import Tensor

FORMAT_VERSION = 1
Fit = dict[str, Tensor]


class State(NamedTuple):
    kind: str  # the name of the class; subclasses of users inherit it
    options: dict[str, Any]  # those that shape the fit, as plain values
    fit: Fit | None


def encode(state: State) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "kind": state.kind,
        "options": json.loads(json.dumps(state.options)),
        "fit": state.fit and {name: value.clone() for name, value in state.fit.items()},
        "checksum": checksum(state),
    }


def decode(saved: Any) -> State:
    check_version(saved)
    try:
        state = State(saved["kind"], saved["options"], saved["fit"])
        if saved["checksum"] == checksum(state):
            return state
    except (KeyError, TypeError, AttributeError):
        pass
    raise ValueError(
        "The saved state is damaged: its contents do not match their checksum, so it was "
        "edited, cut short or cast to another dtype. Load an intact copy, or fit again."
    )


def checksum_in(value: Any) -> int | None:
    """The checksum of an entry of a state dict, if that entry is a saved state."""
    if isinstance(value, dict) and {"format_version", "checksum"} <= value.keys():
        return value["checksum"]
    return None


def check_version(saved: Any) -> None:
    version = saved.get("format_version") if isinstance(saved, dict) else None
    if type(version) is not int or version < 1:
        raise ValueError("The saved state is damaged: it has no valid format version. Fit again.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The saved state has format version {version}, newer than version {FORMAT_VERSION} "
            "that this release reads. Upgrade cipot_torch."
        )


def checksum(state: State) -> int:
    fit: Any = state.fit and {name: value.tolist() for name, value in state.fit.items()}
    return zlib.crc32(json.dumps([1, state.kind, state.options, fit], sort_keys=True).encode())
