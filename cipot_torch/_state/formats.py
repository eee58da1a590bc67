"""The saved form of a fit, in every format version.

Version 2 is one uint8 tensor, which every device and every file format for weights can hold: a
line that names the library, a line of JSON, and the little-endian bytes of the tensors that the
JSON lists. Version 1 is a dict with the same entries, and with the tensors themselves.
"""

import json
import math
import zlib
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

FORMAT_VERSION = 2
_SIGNATURE = b"cipot_torch\n"
Fit = dict[str, Tensor]


class State(NamedTuple):
    kind: str  # the name of the class; subclasses of users inherit it
    options: dict[str, Any]  # those that shape the fit, as plain values
    fit: Fit | None


def encode(state: State) -> Tensor:
    arrays = {name: value.numpy() for name, value in (state.fit or {}).items()}
    arrays = {name: array.astype(array.dtype.newbyteorder("<")) for name, array in arrays.items()}
    header = {
        "format_version": FORMAT_VERSION,
        "kind": state.kind,
        "options": state.options,
        "fit": {name: [array.dtype.str, array.shape] for name, array in arrays.items()} or None,
        "checksum": _checksum(state),
    }
    parts = [
        _SIGNATURE,
        json.dumps(header).encode(),
        b"\n",
        *(a.tobytes() for a in arrays.values()),
    ]
    return torch.from_numpy(np.frombuffer(b"".join(parts), np.uint8).copy()).clone()


def decode(saved: Any) -> State:
    header, body = _open(saved)
    check_version(header)
    try:
        fit = header["fit"] if body is None else _tensors(header["fit"], body)
        state = State(header["kind"], header["options"], fit)
        if header["checksum"] == _checksum(state):
            return state
    except (KeyError, TypeError, AttributeError, ValueError, OverflowError):
        pass
    raise ValueError(
        "The saved state is damaged: its contents do not match their checksum, so it was "
        "edited, averaged or cut short. Load an intact copy, or fit again."
    )


def checksum_in(name: str, value: Any) -> int | None:
    """The checksum of an entry of a state dict, if that entry is a saved state."""
    header = _open(value)[0] if name.endswith("_extra_state") else None
    return (
        header.get("checksum") if isinstance(header, dict) and "format_version" in header else None
    )


def _open(saved: Any) -> tuple[Any, bytes | None]:
    """The entries of either version, and the bytes that follow them in version 2."""
    if not isinstance(saved, Tensor):
        return saved, None
    # Every float holds a byte exactly, so a state dict that was cast as a whole still opens.
    contents = saved.detach().cpu().to(torch.uint8).numpy().tobytes()
    if not contents.startswith(_SIGNATURE):
        return None, None
    line, _, body = contents[len(_SIGNATURE) :].partition(b"\n")
    try:
        return json.loads(line), body
    except ValueError:
        return None, None


def _tensors(layout: dict[str, Any] | None, body: bytes) -> Fit | None:
    fit, offset = {}, 0
    for name, (dtype, shape) in (layout or {}).items():
        array = np.frombuffer(body, dtype, math.prod(shape), offset).reshape(shape)
        fit[name] = torch.from_numpy(array.astype(array.dtype.newbyteorder("=")))
        offset += array.nbytes
    return fit or None


def check_version(saved: Any) -> None:
    version = saved.get("format_version") if isinstance(saved, dict) else None
    if type(version) is not int or version < 1:
        raise ValueError("The saved state is damaged: it has no valid format version. Fit again.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The saved state has format version {version}, newer than version {FORMAT_VERSION} "
            "that this release reads. Upgrade cipot_torch."
        )


def _checksum(state: State) -> int:
    """The same in every version, since checkpoints know a model's `Breslow` by it."""
    fit: Any = state.fit and {name: value.tolist() for name, value in state.fit.items()}
    return zlib.crc32(json.dumps([1, state.kind, state.options, fit], sort_keys=True).encode())
