"""The loops. Each follows the reference step for step, without fast-math or fused multiply-adds.

They are in one file because Numba's cache notices changes to a function's own file alone.

Every kernel has the same arguments, and works on the rows from `start` to `stop`. A table with
one row serves all subjects, and an empty `knots`, `row` or `share` is absent. `spare` [T], `mixed`
[K] and `work` [10, max(M, T)] are scratch space. A kernel returns whether its rows were sound.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy import ndarray as Array

# Without reference counts, for which threads would contend at each view of a row.
_jit: Any = partial(numba.njit, nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=False)
_helper = _jit(forceinline=True, no_cpython_wrapper=True)
_LANES = 16
_TINY = float(np.finfo(np.float64).tiny)
_u = np.uint64  # an unsigned index spares the test for a negative one


def _kernel(function: Callable[..., bool]) -> Any:
    try:
        return _jit(cache=True)(function)
    except RuntimeError:  # there is no folder that the cache could be written to
        return _jit()(function)


@_helper
def _clamp(x: Any, low: Any, high: Any) -> Any:
    """NaN stays NaN."""
    x = low if x < low else x
    return high if x > high else x


@_helper
def _ratio(above: Any, below: Any) -> Any:
    return above if below == 0 else above / below


@_helper
def _own(table: Array, i: int) -> int:
    return i if table.shape[0] > 1 else 0


@_helper
def _is_clean(y: Array) -> bool:
    rises = np.int32(0)
    for j in range(len(y) - 1):
        rises |= np.int32(not y[_u(j + 1)] <= y[_u(j)])
    return rises == 0 and y[0] <= 1 and y[len(y) - 1] >= 0


@_helper
def _mend(y: Array, spare: Array, tolerance: float) -> bool:
    """Write the row's running minimum within [0, 1], and say if that only mends rounding."""
    real = y.dtype.type
    lowest, sound = real(1), True
    for j in range(len(y)):
        if y[j] < lowest or y[j] != y[j]:
            lowest = real(0) if y[j] < 0 else y[j]
        spare[j] = lowest
        sound &= abs(y[j] - lowest) <= real(tolerance)
    return sound


@_helper
def _count(table: Array, x: Any, ties: bool) -> Any:
    """How many of the ascending `table` are below `x`, or with `ties` at most `x`."""
    first, size = np.int64(0), len(table)
    while size > 1:  # the steps depend on the size alone, so no branch is mispredicted
        half = size >> 1
        found = table[_u(first + half - 1)]
        first += half & -np.int64((found <= x) if ties else (found < x))
        size -= half
    found = table[_u(first)]
    return first + np.int64((found <= x) if ties else (found < x))


@_helper
def _count_above(y: Array, levels: Array, count: int, found: Array) -> None:
    """How many of a falling row lie above each level. The searches step together, to overlap."""
    size = len(y)
    for m in range(count):
        found[m] = 0
    while size > 0:
        half = max(size >> 1, 1)
        for m in range(count):
            found[m] += half & -np.int64(y[_u(found[m] + half - 1)] > levels[m])
        size -= half


@_helper
def _mix(heights: Array, row: Array, share: Array, i: int, mixed: Array) -> int:
    """The subject's row of the maps. With a `share`, its heights are written to `mixed`."""
    own = row[i] if len(row) else _own(heights, i)
    if len(share):
        one, first, second, part = heights.dtype.type(1), heights[own], heights[own + 1], share[i]
        for k in range(len(mixed)):
            height = (one - part) * first[k] + part * second[k]
            mixed[k] = one if height > one else height
    return own


@_helper
def _neighbours(t: Array, y: Array, index: int) -> tuple[Any, ...]:
    """Times, then values, of the points `index - 2` to `index + 1`. (0, 1) is implied."""
    last = len(y) - 1
    a, b = _u(max(index - 2, 0)), _u(max(index - 1, 0))
    c, d = _u(min(index, last)), _u(min(index + 1, last))
    t0, y0 = (t[a], np.float64(y[a])) if index > 1 else (0.0, 1.0)
    t1, y1 = (t[b], np.float64(y[b])) if index > 0 else (0.0, 1.0)
    return t0, t1, t[c], t[d], y0, y1, np.float64(y[c]), np.float64(y[d])


@_helper
def _slopes(width: float, drop: float, beside: float, fall: float) -> tuple[float, float]:
    """From one neighbouring segment: the slope at the shared end, and that at the other end."""
    drops = fall * _ratio(width, beside) if beside > 0 else drop
    share = _ratio(width, width + beside)
    harmonic = 3 * drop * _ratio(drops, (1 + share) * drop + (2 - share) * drops)
    return harmonic, _clamp(drop + share * (drop - drops), 0.0, np.inf)


@_helper
def _coefficients(points: tuple[Any, ...]) -> tuple[float, float, float]:
    t0, t1, t2, t3, y0, y1, y2, y3 = points
    width, drop = t2 - t1, y1 - y2
    start, lone_end = _slopes(width, drop, t1 - t0, y0 - y1)
    end, lone_start = _slopes(width, drop, t3 - t2, y2 - y3)
    start, end = start if t1 > t0 else lone_start, end if t3 > t2 else lone_end
    return start, 3 * drop - 2 * start - end, start + end - 2 * drop


@_helper
def _cubic(u: float, first: float, second: float, third: float) -> float:
    return u * (first + u * (second + u * third))


@_helper
def _evaluate(t: Array, y: Array, at: float, cubic: bool) -> float:
    index = _count(t, at, True) if at == at else len(t)
    points = _neighbours(t, y, index)
    t1, t2, y1, y2 = points[1], points[2], points[5], points[6]
    if index == len(t):
        return y1 - (1 - y1) * (at - t1) / max(t1, _TINY)
    u = _clamp(_ratio(at - t1, t2 - t1), -np.inf, 1.0)
    if cubic:
        first, second, third = _coefficients(points)
        return _clamp(y1 - _cubic(u, first, second, third), y2, y1)
    return _clamp(y1 - (y1 - y2) * u, y2, y1)


@_helper
def _along(x: Any, left: Any, right: Any, low: Any, high: Any) -> Any:
    y = low + _ratio(x - left, right - left) * (high - low)
    return high if y > high else y


@intrinsic
def _along_lanes(
    _: Any, y: Any, result: Any, j: Any, left: Any, width: Any, low: Any, high: Any, floor: Any
) -> tuple[Any, Callable[..., Any]]:
    """`_along` for `_LANES` points from `j` on. Returns how many of them lie above `floor`.

    The others are written again, with their own segment. This is spelled out in vectors because a
    segment holds too few points for the compiler to use them.
    """

    def emit(context: Any, build: Any, signature: Any, arguments: Any) -> Any:
        lanes = ir.VectorType(arguments[3].type, _LANES)
        source, target = (
            build.gep(context.make_array(kind)(context, build, array).data, [arguments[2]])
            for kind, array in zip(signature.args, arguments[:2])
        )
        first = ir.Constant(ir.VectorType(ir.IntType(32), _LANES), None)
        left, width, low, high, floor = (
            build.shuffle_vector(
                build.insert_element(lanes(None), x, ir.IntType(32)(0)), lanes(None), first
            )
            for x in arguments[3:]
        )
        x = build.load(build.bitcast(source, lanes.as_pointer()), align=1)
        share = build.fdiv(build.fsub(x, left), width)
        mapped = build.fadd(low, build.fmul(share, build.fsub(high, low)))
        mapped = build.select(build.fcmp_ordered(">", mapped, high), high, mapped)
        build.store(mapped, build.bitcast(target, lanes.as_pointer()), align=1)
        above = build.bitcast(build.fcmp_unordered(">", x, floor), ir.IntType(_LANES))
        return build.zext(build.ctpop(above), ir.IntType(64))

    return numba.int64(y, result, j, left, width, low, high, floor), emit


# fmt: off
@_kernel
def on_grid(
    values: Array, times: Array, knots: Array, heights: Array, row: Array, share: Array,
    query: Array, cubic: bool, tolerance: float, out: Array,
    spare: Array, mixed: Array, work: Array, start: int, stop: int,
) -> bool:
    # fmt: on
    all_sound, points = True, values.shape[1]
    for i in range(start, stop):
        y = values[i]
        if not _is_clean(y):
            all_sound &= _mend(y, spare, tolerance)
            y = spare
        own = _mix(heights, row, share, i, mixed)
        x, g = knots[_own(knots, own)], mixed if len(share) else heights[own]
        result, j, k = out[i], 0, len(x) - 1
        while j < points and y[_u(j)] >= 1:
            result[_u(j)] = 1
            j += 1
        while j < points:
            # The row falls, so its segment of the map only ever moves down.
            while k > 1 and y[_u(j)] <= x[_u(k - 1)]:
                k -= 1
            left, right, low, high = x[_u(k - 1)], x[_u(k)], g[_u(k - 1)], g[_u(k)]
            floor = left if k > 1 else -x[len(x) - 1]
            width = right - left if right > left else x[len(x) - 1]
            inside, begun = _LANES, j
            while inside == _LANES and j + _LANES <= points:
                inside = _along_lanes(y, result, j, left, width, low, high, floor)  # type: ignore[call-arg]
                j += inside
            # `begun` ensures progress even if another thread is writing to the curves.
            while j == begun or (inside == _LANES and j < points and not y[_u(j)] <= floor):
                result[_u(j)] = _along(y[_u(j)], left, right, low, high)
                j += 1
    return all_sound


# fmt: off
@_kernel
def at_times(
    values: Array, times: Array, knots: Array, heights: Array, row: Array, share: Array,
    query: Array, cubic: bool, tolerance: float, out: Array,
    spare: Array, mixed: Array, work: Array, start: int, stop: int,
) -> bool:
    # fmt: on
    all_sound, real = True, values.dtype.type
    zero, one = real(0), real(1)
    for i in range(start, stop):
        y = values[i]
        if not _is_clean(y):
            all_sound &= _mend(y, spare, tolerance)
            y = spare
        t, at, found = times[_own(times, i)], query[_own(query, i)], work[0]
        for m in range(len(at)):
            found[m] = _evaluate(t, y, at[m], cubic)
        if knots.size == 0:
            for m in range(len(at)):
                out[i, m] = _clamp(found[m], 0.0, np.inf)
            continue
        own = _mix(heights, row, share, i, mixed)
        x, g = knots[_own(knots, own)], mixed if len(share) else heights[own]
        for m in range(len(at)):
            raw = real(found[m])
            inside = _clamp(raw, zero, one)
            k = min(max(_count(x, inside, False), 1), len(x) - 1)
            mapped = _along(inside, x[_u(k - 1)], x[_u(k)], g[_u(k - 1)], g[_u(k)])
            overrun = _clamp(raw, real(-1e30), zero) * (one - g[0])
            out[i, m] = one if raw >= 1 else _clamp(mapped + overrun, zero, one)
    return all_sound


@_helper
def _unmap(x: Array, g: Array, p: Any) -> tuple[Any, Any]:
    """The raw probability that the map takes to `p`, and the stretch of its time."""
    real = x.dtype.type
    zero, one = real(0), real(1)
    k = min(max(_count(g, p, True), 1), len(x) - 1)
    left, right, low, high = x[_u(k - 1)], x[_u(k)], g[_u(k - 1)], g[_u(k)]
    raw = left + _clamp(_ratio(p - low, high - low), zero, one) * (right - left)
    raw = _clamp(_clamp(raw, zero, right), zero, real(1 - np.finfo(x.dtype).eps / 2))
    return one if p >= 1 else raw, _clamp(_ratio(one - p, one - g[0]), one, real(np.inf))


@_helper
def _bisect(work: Array, count: int, halvings: int) -> float:
    """All queries of a row take each step together, which lets the compiler use vectors."""
    first, second, third, target, u = work[0], work[1], work[2], work[3], work[4]
    step = 0.5
    for _ in range(2, halvings + 1):
        step *= 0.5
        for m in range(count):
            gap = target[m] - _cubic(u[m], first[m], second[m], third[m])
            u[m] += (step if gap > 0 else 0.0) - (step if gap < 0 else 0.0)
    return step


# fmt: off
@_kernel
def inverse(
    values: Array, times: Array, knots: Array, heights: Array, row: Array, share: Array,
    query: Array, cubic: bool, tolerance: float, out: Array,
    spare: Array, mixed: Array, work: Array, start: int, stop: int,
) -> bool:
    # fmt: on
    all_sound, real, count = True, values.dtype.type, query.shape[1]
    first, second, third, target, u = work[0], work[1], work[2], work[3], work[4]
    begin, end, stretch, level = work[5], work[6], work[7], work[8]
    above = work[9].view(np.int64)
    same_levels = knots.size == 0 or (heights.shape[0] == 1 and query.shape[0] == 1)
    for i in range(start, stop):
        y = values[i]
        if not _is_clean(y):
            all_sound &= _mend(y, spare, tolerance)
            y = spare
        t, probs = times[_own(times, i)], query[_own(query, i)]
        if knots.size == 0:
            for m in range(count):
                level[m], stretch[m] = real(probs[m]), 1
        elif i == start or not same_levels:
            own = _mix(heights, row, share, i, mixed)
            x, g = knots[_own(knots, own)], mixed if len(share) else heights[own]
            for m in range(count):
                level[m], stretch[m] = _unmap(x, g, real(probs[m]))
        _count_above(y, level, count, above)
        for m in range(count):
            p, index = level[m], above[m]
            points = _neighbours(t, y, index)
            t1, y1, drop = points[1], points[5], points[5] - points[6]
            begin[m], end[m], target[m], u[m] = t1, points[2], y1 - p, 0.5
            if index == len(y):
                begin[m] = end[m] = np.inf if y1 == 1 else t1 + t1 * _ratio(y1 - p, 1 - y1)
            elif not (cubic and y1 - p < drop):
                share_of_drop = _clamp(_ratio(y1 - p, drop), 0.0, 1.0)
                begin[m] = end[m] = _between(t1, points[2], share_of_drop)
            else:
                first[m], second[m], third[m] = _coefficients(points)
        half = _bisect(work, count, 26 if values.itemsize == 8 else 16) if cubic else 0.0
        for m in range(count):
            time = begin[m]
            if begin[m] < end[m]:
                low = _cubic(u[m] - half, first[m], second[m], third[m])
                high = _cubic(u[m] + half, first[m], second[m], third[m])
                secant = _clamp(_ratio(target[m] - low, high - low), 0.0, 1.0)
                time = _between(begin[m], end[m], _clamp(u[m] - half + 2 * half * secant, 0.0, 1.0))
            out[i, m] = time * stretch[m]
    return all_sound


@_helper
def _between(a: float, b: float, u: float) -> float:
    """Exact at both ends, as `torch.lerp` is."""
    return a + u * (b - a) if u < 0.5 else b - (b - a) * (1 - u)


@_jit(fastmath={"reassoc"}, no_cpython_wrapper=True)
def _dot(y: Array, weights: Array) -> float:
    """Summed in vectors, in an order that depends on the length alone."""
    total = 0.0
    for j in range(len(y)):
        total += y[j] * weights[j]
    return total


# fmt: off
@_kernel
def area(
    values: Array, times: Array, knots: Array, heights: Array, row: Array, share: Array,
    query: Array, cubic: bool, tolerance: float, out: Array,
    spare: Array, mixed: Array, work: Array, start: int, stop: int,
) -> bool:
    # fmt: on
    all_sound, weights, horizon, last = True, work[0], query[0, 0], values.shape[1] - 1
    implied = 0.0
    for i in range(start, stop):
        y = values[i]
        if not _is_clean(y):
            all_sound &= _mend(y, spare, tolerance)
            y = spare
        t = times[_own(times, i)]
        if i == start or times.shape[0] > 1:
            implied = 0.0
            for j in range(last, -1, -1):
                before = t[j - 1] if j else 0.0
                used = min(t[j], horizon) - min(before, horizon)
                by_end = used * _ratio(used, t[j] - before) / 2
                weights[j], implied = by_end + implied, used - by_end
        out[i, 0], out[i, 1], out[i, 2] = implied + _dot(y, weights), t[last], y[last]
    return all_sound
