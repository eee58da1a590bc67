"""Bounds and quotients that behave as PyTorch's do. NaN stays NaN in all of them."""

import torch
import triton
import triton.language as tl
from triton.language import constexpr, tensor

from ..operands import LARGE

HUGE = constexpr(LARGE)
TINY_32 = constexpr(torch.finfo(torch.float32).tiny)
TINY_64 = constexpr(torch.finfo(torch.float64).tiny)


@triton.jit
def lower(left: tensor, right: tensor) -> tensor:
    return tl.minimum(left, right, propagate_nan=tl.PropagateNan.ALL)


@triton.jit
def _in_type_of(values: tensor, bound: tensor) -> tensor:
    """`bound` may be a bare number, which has no `to`."""
    return (tl.zeros((), values.dtype) + bound).to(values.dtype)


@triton.jit
def at_least(values: tensor, low: tensor) -> tensor:
    return tl.maximum(values, _in_type_of(values, low), propagate_nan=tl.PropagateNan.ALL)


@triton.jit
def at_most(values: tensor, high: tensor) -> tensor:
    return lower(values, _in_type_of(values, high))


@triton.jit
def clamp(values: tensor, low: tensor, high: tensor) -> tensor:
    return at_most(at_least(values, low), high)


@triton.jit
def ratio(above: tensor, below: tensor) -> tensor:
    """`above / below`, correctly rounded, with a divisor of 1 where `below` is 0."""
    above, below = tl.broadcast(above, tl.where(below == 0, 1, below))
    # In float32 `/` is approximate, and so not monotone.
    if below.dtype == tl.float32:  # noqa: SIM108
        quotient = tl.div_rn(above, below)
    else:
        quotient = above / below
    return quotient
