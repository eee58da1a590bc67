"""Checksums by which a model's weights are recognised, at any precision."""

import zlib
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from .._support.torch_internals import COMPILED_PREFIX
from .formats import checksum_in

# For each entry of a state dict: its checksum, then those of its float16 and bfloat16 roundings.
Fingerprint = dict[str, list[int]]


def fingerprint(state: Mapping[str, Any], roundings: bool = True) -> Fingerprint:
    """Checksums of a state dict's tensors, and of fitted parts such as `Breslow`."""
    checksums = {}
    for name, value in state.items():
        checksum_of_fit = checksum_in(name, value)
        if checksum_of_fit is not None:
            checksums[plain_name(name)] = [checksum_of_fit]
        elif isinstance(value, Tensor):
            checksums[plain_name(name)] = _checksums(value, roundings)
    return checksums


def plain_name(name: str) -> str:
    """The key that an entry of a state dict has when the model is not compiled."""
    return name.replace(f"{COMPILED_PREFIX}.", "")


def _checksums(tensor: Tensor, roundings: bool) -> list[int]:
    """Of the values in float32, and then of their `roundings` to float16 and bfloat16."""
    if nn.parameter.is_lazy(tensor):
        return [0]
    tensor = tensor.detach().cpu()
    tensor = tensor.dequantize() if tensor.is_quantized else tensor.to_dense()
    forms = [tensor]
    if tensor.is_floating_point():
        exact = tensor.float()
        forms = [exact]
        if roundings:
            forms += [exact.half().float(), exact.bfloat16().float()]
    return [zlib.crc32(form.contiguous().numpy().data) for form in forms]


def matches(expected: Fingerprint, actual: Fingerprint) -> bool:
    """Whether `actual` is of the `expected` weights, or of one of their roundings."""
    if expected.keys() != actual.keys():
        return False
    return all(checksums[0] in expected[name] for name, checksums in actual.items())
