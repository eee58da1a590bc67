"""Checksums by which a model's weights are recognised, at any precision."""

import zlib
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from .formats import checksum_in

# For each entry of a state dict: its checksum, then those of its float16 and bfloat16 roundings.
Fingerprint = dict[str, list[int]]


def fingerprint(state: Mapping[str, Any], roundings: bool = True) -> Fingerprint:
    """Checksums of a state dict's tensors, and of fitted parts such as `Breslow`."""
    result = {}
    for name, value in state.items():
        if (own := checksum_in(name, value)) is not None:
            result[plain_name(name)] = [own]
        elif isinstance(value, Tensor):
            result[plain_name(name)] = _checksums(value, roundings)
    return result


def plain_name(name: str) -> str:
    return name.replace("_orig_mod.", "")  # torch.compile adds this


def _checksums(tensor: Tensor, roundings: bool) -> list[int]:
    if nn.parameter.is_lazy(tensor):
        return [0]
    tensor = tensor.detach().cpu()
    tensor = tensor.dequantize() if tensor.is_quantized else tensor.to_dense()
    forms = [tensor]
    if tensor.is_floating_point():
        exact = tensor.float()
        forms = [exact, exact.half().float(), exact.bfloat16().float()] if roundings else [exact]
    return [zlib.crc32(form.contiguous().numpy().data) for form in forms]


def matches(expected: Fingerprint, found: Fingerprint) -> bool:
    """Whether `found` is of the `expected` weights, at any precision."""
    return expected.keys() == found.keys() and all(found[k][0] in expected[k] for k in found)
