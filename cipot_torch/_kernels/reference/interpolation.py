"""Evaluate and invert survival curves. A query reads only its four neighbouring points.

Every curve starts at an implied point (0, 1). On a grid that starts at 0 this point is a repeated
time, so one rule covers both cases: a repeated time is a vertical drop that splits the curve into
pieces, and each piece is interpolated alone.
"""

import torch
from torch import Tensor

from ..._support.tensors import count_while, ratio, search, take, wide
from ..operands import LONGEST_STRETCH, Curves

# Numbers that one query keeps alive, for sizing blocks.
QUERY_COST = 12


def evaluate(curves: Curves, at: Tensor, cubic: bool) -> Tensor:
    """S(at) for `at` of shape [N or 1, M], in the device's widest float.

    The tail is not stopped at 0: a negative result says how far past its end a curve was read.
    """
    at = at.to(wide(curves.device))
    index = search(curves.times.to(at.dtype), at, right=True)
    t, y = _neighbours(curves, index)
    drop, elapsed = y[1] - y[2], at - t[1]
    u = ratio(elapsed, t[2] - t[1]).clamp(max=1)
    fallen = _cubic(u, _coefficients(t, y)) if cubic else drop * u
    inside = (y[1] - fallen).clamp(y[2], y[1])
    tail = y[1] - (1 - y[1]) * elapsed / t[1].clamp(min=torch.finfo(at.dtype).tiny)
    return torch.where(index == curves.times.shape[1], tail, inside)


def invert(curves: Curves, probs: Tensor, cubic: bool, tilt: Tensor | None = None) -> Tensor:
    """The first time with S <= `probs` ([N or 1, M]), or inf, in the device's widest float.

    With a `tilt` [N, M] of 0 or more, it is the first with S(t) <= probs + tilt t.
    """
    if tilt is None:
        # In the curves' own precision, so that 0.4 finds a stretch that stays at float32(0.4).
        probs = probs.to(curves.dtype)
        index = search(-curves.values.detach().to(curves.dtype), -probs.detach())
    else:
        index = count_while(
            lambda j: take(curves.values, j) > probs + tilt * take(curves.times, j),
            curves.times.shape[1],
            probs,
        )
    t, y = _neighbours(curves, index)
    lean = 0 if tilt is None else tilt
    rise = lean * (t[2] - t[1])
    drop, target = y[1] - y[2] + rise, y[1] - probs - lean * t[1]
    if not cubic:
        u = ratio(target, drop, curves.dtype)
    else:
        halvings, (first, second, third) = (
            26 if curves.dtype == torch.float64 else 16,
            _coefficients(t, y),
        )
        solved = _solve((first + rise, second, third), target, halvings, curves.dtype)
        u = torch.where(target >= drop, target.sign(), solved)
    inside, fall = torch.lerp(t[1], t[2], u.clamp(0, 1)), 1 - y[1] + lean * t[1]
    tail = torch.where(fall == 0, torch.inf, t[1] + t[1] * ratio(target, fall))
    return torch.where(index == curves.times.shape[1], tail, inside)


def _neighbours(curves: Curves, index: Tensor) -> tuple[Tensor, Tensor]:
    """Times and values of points `index - 2` to `index + 1`, stacked on a new first axis."""
    dtype = wide(curves.device)
    points = index + torch.arange(-2, 2, device=curves.device)[:, None, None]
    implied = points < 0
    points = points.clamp(0, curves.times.shape[1] - 1)
    t = take(curves.times, points).to(dtype).masked_fill(implied, 0)
    y = take(curves.values, points).to(dtype).masked_fill(implied, 1)
    return t, y


def _coefficients(t: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The fall across the middle segment as a cubic in u from 0 to 1, by SciPy's PCHIP rule."""
    width, drop = t[2] - t[1], y[1] - y[2]
    # Each pair holds the segment before and the segment after. A width of 0 means there is none.
    widths = t[1::2] - t[::2]
    present = widths > 0
    stretch = ratio(width, widths.maximum(width / LONGEST_STRETCH))
    drops = torch.where(present, (y[::2] - y[1::2]) * stretch, drop)
    share = ratio(width, width + widths)
    harmonic = 3 * drop * ratio(drops, (1 + share) * drop + (2 - share) * drops)
    one_sided = (drop + share * (drop - drops)).clamp(min=0).flip(0)
    start, end = torch.where(present, harmonic, one_sided).unbind()
    return start, 3 * drop - 2 * start - end, start + end - 2 * drop


def _cubic(u: Tensor, coefficients: tuple[Tensor, Tensor, Tensor]) -> Tensor:
    first, second, third = coefficients
    # No fused multiply-add, whose use can depend on the position: equal curves must stay tied.
    return u * (first + u * (second + u * third))


def _solve(
    coefficients: tuple[Tensor, Tensor, Tensor], target: Tensor, halvings: int, source: torch.dtype
) -> Tensor:
    """Where a rising cubic meets `target`: bisection, then a secant that doubles the digits.

    Newton's method stalls on the flat ends that PCHIP makes. A fixed count needs no host read.
    `source` is the dtype of the curves, which has to hold the gradient.
    """
    with torch.no_grad():
        u = torch.full_like(target, 0.5)
        for step in range(2, halvings + 1):
            u.add_((target - _cubic(u, coefficients)).sign_(), alpha=0.5**step)
    half = 0.5**halvings
    low, high = _cubic(u - half, coefficients), _cubic(u + half, coefficients)
    return u - half + 2 * half * ratio(target - low, high - low, source).clamp(0, 1)
