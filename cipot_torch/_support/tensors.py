"""Precision and blocking: small tools that all layers share."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import torch
from torch import Tensor

from .tracing import constant_while_tracing, for_onnx, is_always_one

# A block of this many numbers and its temporaries stay in a CPU's cache.
BLOCK = 2**19


def wide(device: torch.device) -> torch.dtype:
    """The widest float that the device has."""
    kind = device.type
    if kind in ("cpu", "cuda", "meta"):
        return torch.float64
    return torch.float64 if kind != "mps" and _has_float64(device) else torch.float32


@constant_while_tracing
def _has_float64(device: torch.device) -> bool:
    if device.type == "xpu":
        return torch.xpu.get_device_properties(device).has_fp64
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def on_host() -> AbstractContextManager[object]:
    """New tensors are made on the CPU inside, whatever the default device."""
    return nullcontext() if torch.empty(0).is_cpu else torch.device("cpu")  # which slows each call


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """`to(device)`, where an upload does not wait for the work that the GPU has queued.

    CUDA stages pageable memory before it returns. Pinned memory might change before it is read.
    """
    queued = device.type in ("cuda", "meta") and eager_cpu(tensor) and not tensor.is_pinned()
    return tensor.to(device, non_blocking=queued)


def working(dtype: torch.dtype) -> torch.dtype:
    """The dtype in which probabilities of `dtype` are computed and returned."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def eager_cpu(tensor: Tensor) -> bool:
    """Whether reading the tensor's values is free: no device to wait for, no graph to break."""
    return tensor.is_cpu and not torch.compiler.is_compiling()


def tracks_grad(tensor: Tensor) -> bool:
    return tensor.requires_grad and torch.is_grad_enabled()


def blocks(count: int, width: int, scale: int = 1) -> list[slice]:
    """Slices over `count` rows that cost `width` numbers each. There is always at least one."""
    step = max(1, scale * BLOCK // max(1, width))
    return [slice(start, start + step) for start in range(0, max(1, count), step)]


def allocate(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """`torch.empty`, in huge pages if it can: faulting in small ones costs more than a kernel."""
    size = math.prod(shape) * dtype.itemsize
    if torch.compiler.is_compiling() or device.type != "cpu" or size < 2**22:
        return torch.empty(shape, dtype=dtype, device=device)
    return torch.from_numpy(np.empty(size, dtype=np.uint8)).view(dtype).view(shape).detach()


def gather_blocks(compute: Callable[[slice], Tensor], parts: Sequence[slice], count: int) -> Tensor:
    """The `count` rows that `compute` gives for the `parts`, with one block alive at a time."""
    first = compute(parts[0])
    if len(parts) == 1:
        return first
    result = allocate((count, *first.shape[1:]), first.dtype, first.device)
    result[parts[0]] = first
    for part in parts[1:]:
        result[part] = compute(part)
    return result


def rows_of(table: Tensor, part: slice | Tensor) -> Tensor:
    """Rows of a table that has one row for each subject, or one row for all of them."""
    return table if is_always_one(table.shape[0]) else table[part]


def search(table: Tensor, values: Tensor, right: bool = False) -> Tensor:
    """`searchsorted` row by row, where either side may have one row that serves all."""
    if torch.compiler.is_compiling() and for_onnx():
        values = values + torch.zeros_like(table[:, :1], dtype=values.dtype)
        passes = torch.le if right else torch.lt
        return count_while(lambda j: passes(take(table, j), values), table.shape[1], values)
    if is_always_one(table.shape[0]):
        return torch.searchsorted(table[0].contiguous(), values.contiguous(), right=right)
    values = values.expand(table.shape[0], -1)
    return torch.searchsorted(table.contiguous(), values.contiguous(), right=right)


def running_min(values: Tensor) -> Tensor:
    """Along the last axis."""
    if not (torch.compiler.is_compiling() and for_onnx()):
        return values.cummin(-1).values
    for bit in range((int(values.shape[-1]) - 1).bit_length()):
        earlier = torch.cat([values[..., : 2**bit], values[..., : -(2**bit)]], -1)
        values = values.minimum(earlier)
    return values


def count_while(holds: Callable[[Tensor], Tensor], size: int, like: Tensor) -> Tensor:
    """For each element of `like`, by bisection: the first index that fails, or else `size`."""
    count = torch.zeros_like(like, dtype=torch.int64)
    for bit in reversed(range(int(size).bit_length())):
        tried = count + 2**bit
        count = torch.where((tried <= size) & holds(tried.clamp(max=size) - 1), tried, count)
    return count


def take(table: Tensor, index: Tensor) -> Tensor:
    """`table[row, index[..., row, :]]`, where either side may have one row that serves all."""
    if torch.jit.is_tracing():  # this tracer cannot tell a shared row from a batch of one
        index = index + torch.zeros_like(table[:, :1], dtype=index.dtype)
    index_has_the_rows = torch.jit.is_tracing() or is_always_one(table.shape[0])
    rows = index.shape[-2] if index_has_the_rows else table.shape[0]
    shape = (*index.shape[:-2], rows, -1)
    return table.expand(shape).gather(-1, index.expand(shape))


def gradient_floor(dtype: torch.dtype) -> float:
    """The least divisor that passes a gradient on: 4e-29 in float32, and 2e-231 in float64.

    Its inverse leaves a quarter of the exponent's range for times, sums and the loss's own scale.
    """
    return float(torch.finfo(working(dtype)).tiny ** 0.75)


def detach_tiny(chances: Tensor) -> Tensor:
    """The same values, of which those below `gradient_floor` count as constants."""
    if not tracks_grad(chances):
        return chances
    return torch.where(chances < gradient_floor(chances.dtype), chances.detach(), chances)


def ratio(above: Tensor, below: Tensor, source: torch.dtype | None = None) -> Tensor:
    """`above / below`, with a divisor of 1 where `below` is 0, and with finite gradients.

    The derivatives are 1 / below and -quotient / below. Where one exceeds 1 / `gradient_floor`, the
    quotient counts as a constant. `source` is the dtype that the operands were widened from.
    """
    divisor = below + (below == 0)
    quotient = above / divisor
    if not tracks_grad(quotient):
        return quotient
    constant = quotient.detach()
    floor = gradient_floor(source or quotient.dtype)
    too_steep = divisor.abs() < floor * constant.abs().clamp(min=1)
    return torch.where(too_steep, constant, above / torch.where(too_steep, 1, divisor))


def sort_floats(values: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.sort` of a vector without NaN. On a CPU only integers get a radix sort."""
    if not (values.is_cpu and values.dtype in (torch.float32, torch.float64)):
        return values.sort()
    if eager_cpu(values) and values.shape[0] > 4096 and (values[1:] >= values[:-1]).all():
        return values + 0.0, torch.arange(len(values), device="cpu")
    integers = torch.int64 if values.dtype == torch.float64 else torch.int32

    def mirror(bits: Tensor) -> Tensor:  # the bits of negative floats run the wrong way
        return bits ^ ((bits >> (8 * integers.itemsize - 1)) & torch.iinfo(integers).max)

    bits, order = mirror((values + 0.0).view(integers)).sort()  # + 0.0 clears -0.0
    return mirror(bits).view(values.dtype), order


def in_order(values: Tensor) -> Tensor:
    """The values alone of `sort_floats`. NumPy's vector sort takes a third of the time."""
    if eager_cpu(values) and values.dtype == torch.float64 and not values.requires_grad:
        return torch.from_numpy(np.sort(values.numpy()))
    return sort_floats(values)[0]


def dense_ranks(values: Tensor) -> tuple[Tensor, Tensor]:
    """Each value's position among the distinct values, and those values."""
    ordered, order = sort_floats(values)
    distinct, ranks = ordered.unique_consecutive(return_inverse=True)
    return torch.empty_like(ranks).scatter_(0, order, ranks), distinct


def suffix_sums(values: Tensor) -> Tensor:
    """`result[i] = values[i:].sum()`, for i from 0 to `len(values)`."""
    return torch.cat([values.new_zeros(1), values.flip(0)]).cumsum(0).flip(0)


def quantiles(values: Tensor, shares: list[float], weight: Tensor | None = None) -> Tensor:
    """`torch.quantile` of a vector of any length."""
    if weight is not None:
        ordered, order = sort_floats(values)
        passed = weight[order].cumsum(0)
        index = torch.searchsorted(passed, passed[-1] * passed.new_tensor(shares))
        return ordered[index.clamp(max=len(values) - 1)]
    ordered, place = in_order(values), values.new_tensor(shares) * (len(values) - 1)
    return torch.lerp(ordered[place.floor().long()], ordered[place.ceil().long()], place.frac())


def mean_of(values: Tensor, weight: Tensor | None) -> Tensor:
    """Along the first axis."""
    if weight is None or not weight.any():
        return values.mean(0)
    return weight @ values.to(weight.dtype) / weight.sum()
