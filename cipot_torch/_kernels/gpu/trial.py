"""A small case on which a fused kernel must agree with the reference before it is used."""

from collections.abc import Callable
from typing import Any

import torch

from ..._tensors import on_host, working
from .. import operands
from ..operands import TOLERANCE, AnyMaps, Call, Curves, HazardMaps, Maps, Reading
from ..reference import operations as reference

_POINTS = 12


def require_agreement(launch: Callable[[Call], Reading], like: Call) -> None:
    """Raise unless `launch` agrees on clean rows and on rounded ones, and notices a bad one."""
    with on_host():
        cases = [_case(like, rise) for rise in (0, 0.5, 1e3)]
    slack = 1e-9 if like.curves.dtype == torch.float64 else 1e-4
    for call in cases:
        expected, found = reference.run(call), launch(_moved(call, like.curves.device))
        if bool(found.sound) != bool(expected.sound):
            raise ArithmeticError(f"{like.operation} judged a row otherwise than the reference")
        if not torch.allclose(found.values.cpu(), expected.values, rtol=slack, atol=slack):
            raise ArithmeticError(f"{like.operation} gave other values than the reference")


def _case(like: Call, rise: float) -> Call:
    """A row that falls to 0, and one with a tail and a stretch that rises by so many tolerances."""
    real = like.curves.dtype
    times = torch.linspace(0.1, 1, _POINTS, dtype=torch.float64).square()[None]
    times[0, 7] = times[0, 6]
    values, query = torch.cat([1 - times, (-times).exp()]), None
    values[1, 3:5] = values[1, 2] + rise * TOLERANCE[real]
    if like.query is not None:
        query = torch.tensor([[0.62, 0.03, 0, 1, 0.35, 0.97]], dtype=working(like.query.dtype))
        query = query[:, :1] if like.operation == "area" else query
        query = query * (1.5 if like.operation == "at_times" else 1)
    curves = Curves(values.to(real), times.to(working(like.curves.times.dtype)), True)
    return like._replace(curves=curves, maps=like.maps and _maps(like.maps, real), query=query)


def _maps(like: AnyMaps, real: torch.dtype) -> AnyMaps:
    if isinstance(like, HazardMaps):
        edges = torch.tensor([0.1, 0.45, 0.9], dtype=torch.float64)
        table = torch.linspace(-0.3, 0.4, 3 * operands.TABLE_ROWS, dtype=edges.dtype).view(-1, 3)
        table[[operands.BY_STEP + 1, operands.BY_WHOLE + 1, operands.KNOTS]] = -5
        table[operands.SETTLED] = edges < 0.5
        return HazardMaps(edges, 1 + 1e-3 * edges, table, edges[:2])
    knots = torch.tensor([[0, 0.25, 0.5, 0.5, 0.875, 1]], dtype=real)
    heights = torch.tensor([[0, 0.1, 0.3, 0.4, 0.8, 1], [0.1, 0.4, 0.6, 0.7, 0.9, 1]], dtype=real)
    if like.share is None:
        return Maps(knots, heights, torch.tensor([1, 0]))
    return Maps(knots, heights, torch.tensor([0, 0]), torch.tensor([0.25, 1], dtype=real))


def _moved(call: Call, device: torch.device) -> Call:
    def move(part: torch.Tensor | None) -> Any:
        return None if part is None else part.to(device)

    curves = Curves(move(call.curves.values), move(call.curves.times), True)
    maps: Any = call.maps
    maps = maps and maps._make(map(move, maps))
    return call._replace(curves=curves, maps=maps, query=move(call.query))
