"""A small case on which a fused kernel must agree with the reference before it is used."""

from collections.abc import Callable
from typing import Any

import torch

from ..._tensors import on_host
from ..operands import TOLERANCE, Call, Curves, Maps, Reading
from ..reference import operations as reference


def require_agreement(launch: Callable[[Call], Reading], like: Call) -> None:
    """Raise unless `launch` agrees on a call of the same kind, and notices a bad row."""
    with on_host():
        case = _case(like)
    device = like.curves.device
    bad = case.curves.values[:1].flip(1)
    for call in (case, case.select(slice(1))._replace(curves=Curves(bad, case.curves.times, True))):
        expected, found = reference.run(call), launch(_moved(call, device))
        if bool(found.sound) != bool(expected.sound):
            raise ArithmeticError(f"{like.operation} judged a row otherwise than the reference")
        slack = 1e-10 if call.curves.dtype == torch.float64 else 1e-5
        if not torch.allclose(found.values.cpu(), expected.values, rtol=slack, atol=slack):
            raise ArithmeticError(f"{like.operation} gave other values than the reference")


def _case(like: Call) -> Call:
    """A row that falls to 0, and one with a flat stretch, a rise from rounding, and a tail."""
    dtype, real = like.curves.values.dtype, like.curves.dtype
    points = 11 if like.curves.values.shape[1] <= 64 else 260
    times = torch.linspace(0.1, 1, points, dtype=torch.float64).square()[None]
    times[0, 7] = times[0, 6]
    values = torch.cat([1 - times, (-times).exp()])
    values[1, 3:5] = values[1, 2] + TOLERANCE[dtype] / 2
    maps = query = None
    if like.maps is not None:
        knots = torch.tensor([[0, 0.25, 0.5, 0.5, 0.875, 1]], dtype=real)
        heights = torch.tensor(
            [[0, 0.1, 0.3, 0.4, 0.8, 1], [0.1, 0.4, 0.6, 0.7, 0.9, 1]], dtype=real
        )
        maps = Maps(knots, heights)
        if like.maps.share is not None:
            maps = Maps(knots, heights, torch.tensor([0, 0]), torch.tensor([0.25, 1], dtype=real))
        elif like.maps.row is not None:
            maps = Maps(knots, heights, torch.tensor([1, 0]))
    if like.query is not None:
        query = torch.tensor([[0.62, 0.03, 0, 1, 0.35, 0.97]], dtype=torch.float64)
        query = (query * (1.5 if like.operation == "at_times" else 1))[:, : like.query.shape[1]]
    return like._replace(curves=Curves(values.to(dtype), times, True), maps=maps, query=query)


def _moved(call: Call, device: torch.device) -> Call:
    def move(part: torch.Tensor | None) -> Any:
        return None if part is None else part.to(device)

    curves = Curves(move(call.curves.values), move(call.curves.times), True)
    maps = call.maps and Maps(*map(move, call.maps))
    return call._replace(curves=curves, maps=maps, query=move(call.query))
