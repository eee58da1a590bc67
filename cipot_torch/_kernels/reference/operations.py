"""The operations, for any device, with gradients, and for export."""

import torch
from torch import Tensor

from ..._legacy.lifted_maps import LiftedFactors
from ..._support.tensors import gather_blocks, ratio, tracks_grad
from ..hazard_fields import MOST_BINS
from ..operands import TOLERANCE, Call, Curves, HazardMaps, LiftedMaps, Reading
from .hazards import Factors
from .interpolation import QUERY_COST, evaluate, invert
from .maps import spell_out
from .rows import mend, row_blocks


def run(call: Call) -> Reading:
    values, dtype, verdicts = call.curves.values, call.layout()[1], []

    def compute(part: slice) -> Tensor:
        block = call.select(part)
        given, mended = block.curves.values, mend(block.curves.values)
        if call.curves.verify and mended is not given:
            verdicts.append(((given - mended).abs() <= TOLERANCE[given.dtype]).all())
        if mended is not given and tracks_grad(given):  # mending is rounding, and moves no gradient
            mended = mended.detach() + (given - given.detach())
        return _compute(block._replace(curves=Curves(mended, block.curves.times))).to(dtype)

    width = values.shape[1] + (0 if call.query is None else QUERY_COST * call.query.shape[1])
    if isinstance(call.maps, (HazardMaps, LiftedMaps)):
        width += QUERY_COST * MOST_BINS
    elif call.maps is not None and call.maps.row is not None:
        width += 2 * call.maps.heights.shape[1]
    result = gather_blocks(compute, row_blocks(values, width), values.shape[0])
    return Reading(result, torch.stack(verdicts).all() if verdicts else True)


def _compute(call: Call) -> Tensor:
    operation, curves, maps, query, cubic, exact = call
    if query is not None and query.shape[1] == 0:
        return query.expand(curves.values.shape[0], 0)
    if isinstance(maps, (HazardMaps, LiftedMaps)):
        factors = (
            Factors.of(curves, maps, cubic)
            if isinstance(maps, HazardMaps)
            else LiftedFactors.of(curves, maps, cubic)
        )
        if query is None:
            return factors.on_grid()
        return factors.at_times(query) if operation == "at_times" else factors.inverse(query)
    g = None if maps is None else spell_out(maps)
    if query is None:
        assert g is not None
        return (g.apply if operation == "on_grid" else g.slopes)(curves.values.to(curves.dtype))
    if operation == "area":
        return _area(curves, query)
    if operation == "at_times":
        raw = evaluate(curves, query, cubic)
        raw = raw if exact else raw.to(curves.dtype)
        return raw.clamp(min=0) if g is None else g.apply_with_tail(raw)
    p = query.to(curves.dtype)
    if g is None:
        return invert(curves, p, cubic)
    return invert(curves, g.invert(p), cubic) * g.tail_stretch(p)


def _area(curves: Curves, horizon: Tensor) -> Tensor:
    times = curves.times.to(horizon.dtype)
    zero = torch.zeros_like(times[:, :1])
    width, used = times.diff(prepend=zero), times.minimum(horizon).diff(prepend=zero)
    # What each segment's end point contributes; its start point contributes the rest.
    by_end = used * ratio(used, width) / 2
    by_start = used - by_end
    weights = by_end + torch.cat([by_start[:, 1:], zero], dim=1)
    total = by_start[:, 0] + (curves.values * weights).sum(1)
    return torch.stack([total, times[:, -1].expand_as(total), curves.values[:, -1].to(total)], 1)
