"""The loops. Each follows the reference step for step, without fast-math or fused multiply-adds.

They are in one file because Numba's cache notices changes to a function's own file alone.

Every kernel has the same arguments, and works on the rows from `start` to `stop`. A table with
one row serves all subjects, and an empty `knots`, `row` or `share` is absent. `spare` [T], `mixed`
[K] and `work` [max(WORK, T)] are scratch space. A kernel returns whether its rows were sound.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from numpy import ndarray as Array

# Without reference counts, for which threads would contend at each view of a row.
_jit: Any = partial(numba.njit, nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=False)
_helper = _jit(forceinline=True, no_cpython_wrapper=True)
_LANES = 8
_COUNTED = 256  # up to this many values, counting in vectors beats the branches of a search
# Queries are gathered from their rows into a tile, on which the arithmetic runs in vectors. These
# are the offsets of its columns in `work`; as constants they show the compiler that none overlap.
TILE = 128
_TIMES, _VALUES, _CUBIC = 0, 4 * TILE, 8 * TILE
_TAIL, _QUERY, _ROOT, _STRETCHED, _LEVEL, _STRETCH, WORK = range(11 * TILE, 18 * TILE, TILE)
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
    return above / (type(below)(1) if below == 0 else below)


@_helper
def _row_for(table: Array, i: int) -> int:
    return i if table.shape[0] > 1 else 0


@intrinsic
def _prefetch(_: Any, y: Any, j: Any) -> tuple[Any, Callable[..., Any]]:
    """Ask for `y[j]` to be cached. That is harmless at any address."""

    def emit(context: Any, build: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(y)(context, build, arguments[0]).data
        byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        function = build.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        address = build.bitcast(build.gep(data, [arguments[1]]), byte)
        build.call(function, [address, word(0), word(2), word(1)])

    return numba.void(y, j), emit


@_helper
def _is_clean(y: Array) -> bool:
    """Also starts to fetch later rows, which then arrive during this one's arithmetic."""
    for j in range(0, min(len(y), 512), 64 // y.itemsize):
        _prefetch(y, 2 * len(y) + j)  # type: ignore[call-arg]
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
    first, size = 0, len(table)
    while size > _COUNTED:
        half = size >> 1
        found = table[_u(first + half - 1)]
        first += half if ((found <= x) if ties else (found < x)) else 0
        size -= half
    count = np.int32(0)
    for j in range(size):
        found = table[_u(first + j)]
        count = np.int32(count + ((found <= x) if ties else (found < x)))
    return first + count


@_helper
def _count_above(y: Array, level: Any) -> Any:
    """How many points of a falling row lie above `level`."""
    first, size = 0, len(y)
    while size > _COUNTED:
        half = size >> 1
        first += half if y[_u(first + half - 1)] > level else 0
        size -= half
    count = np.int32(0)
    for j in range(size):
        count = np.int32(count + (y[_u(first + j)] > level))
    return first + count


@_helper
def _blend(heights: Array, map_row: int, part: Any, mixed: Array) -> None:
    one, first, second = heights.dtype.type(1), heights[map_row], heights[map_row + 1]
    for k in range(len(mixed)):
        height = (one - part) * first[k] + part * second[k]
        mixed[k] = one if height > one else height


@_helper
def _mix(heights: Array, row: Array, share: Array, i: int, mixed: Array) -> int:
    """The subject's row of the maps. With a `share`, its heights are written to `mixed`."""
    map_row = row[i] if len(row) else _row_for(heights, i)
    if len(share):
        _blend(heights, map_row, share[i], mixed)
    return map_row


@_helper
def _gather(t: Array, y: Array, index: int, work: Array, n: int) -> None:
    """Put the points `index - 2` to `index + 1` into place `n` of the tile. (0, 1) is implied."""
    last = len(y) - 1
    for k in range(4):
        j = index - 2 + k
        at = _u(min(max(j, 0), last))
        work[_u(_TIMES + k * TILE + n)] = t[at] * np.float64(j >= 0)
        work[_u(_VALUES + k * TILE + n)] = y[at] if j >= 0 else 1
    work[_u(_TAIL + n)] = index > last


@_helper
def _points(work: Array, n: int) -> tuple[Any, ...]:
    t, y = _TIMES + n, _VALUES + n
    times = work[_u(t)], work[_u(t + TILE)], work[_u(t + 2 * TILE)], work[_u(t + 3 * TILE)]
    values = work[_u(y)], work[_u(y + TILE)], work[_u(y + 2 * TILE)], work[_u(y + 3 * TILE)]
    return times + values


@_helper
def _slopes(width: float, drop: float, beside: float, fall: float) -> tuple[float, float]:
    """From one neighbouring segment: the slope at the shared end, and that at the other end."""
    drops = fall * min(width / beside, 2.0**60) if beside > 0 else drop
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
def _evaluate(work: Array, count: int, cubic: bool) -> None:
    """Replace the tile's times by the curves' values there."""
    for n in range(count):
        points, at = _points(work, n), work[_u(_QUERY + n)]
        t1, t2, y1, y2 = points[1], points[2], points[5], points[6]
        tail = work[_u(_TAIL + n)] > 0
        u = _ratio((1 - y1) * (at - t1) if tail else at - t1, max(t1, _TINY) if tail else t2 - t1)
        inside = _clamp(u, -np.inf, 1.0)
        fallen = (y1 - y2) * inside
        if cubic:
            first, second, third = _coefficients(points)
            fallen = _cubic(inside, first, second, third)
        work[_u(_QUERY + n)] = y1 - u if tail else _clamp(y1 - fallen, y2, y1)


@_helper
def _along(point: Any, x: Array, g: Array, k: int) -> Any:
    """The map at `point`, on the segment that ends at knot `k`."""
    left, right, low, high = x[_u(k - 1)], x[_u(k)], g[_u(k - 1)], g[_u(k)]
    y = low + _ratio(point - left, right - left) * (high - low)
    return high if y > high else y


def _spread(build: Any, value: Any) -> Any:
    """`value` in every lane."""
    blank, word = ir.VectorType(value.type, _LANES)(None), ir.IntType(32)
    first = build.insert_element(blank, value, word(0))
    return build.shuffle_vector(first, blank, ir.VectorType(word, _LANES)(None))


@intrinsic
def _map_lanes(
    _: Any, y: Any, x: Any, g: Any, result: Any, j: Any, k: Any
) -> tuple[Any, Callable[..., Any]]:
    """`_map_row` for `_LANES` points from `j` on, from segment `k` down. Returns the last segment.

    Each lane collects the ends of its own segment, and all are then mapped at once. This is spelled
    out in vectors because a segment holds too few points for the compiler to use them.
    """

    def emit(context: Any, build: Any, signature: Any, arguments: Any) -> Any:
        y, x, g, result = (
            context.make_array(kind)(context, build, array).data
            for kind, array in zip(signature.args, arguments[:4])
        )
        j, top = arguments[4:]
        one = _spread(build, context.get_constant(signature.args[0].dtype, 1))
        source, target = (
            build.bitcast(build.gep(data, [j]), one.type.as_pointer()) for data in (y, result)
        )
        points, step = build.load(source, align=1), top.type(1)

        def segment(k: Any) -> list[Any]:
            places = (build.gep(data, [i]) for data in (x, g) for i in (build.sub(k, step), k))
            return [_spread(build, build.load(place)) for place in places]

        slots = [cgutils.alloca_once_value(build, value) for value in (top, *segment(top))]
        test, descend, done = (build.append_basic_block() for _ in range(3))
        build.branch(test)

        build.position_at_end(test)
        k, left, right, low, high = (build.load(slot) for slot in slots)
        # `left` gives the same answer, but waiting for its selects is up to twice as slow.
        below = build.fcmp_ordered("<=", points, segment(k)[0])
        some = cgutils.is_not_null(build, build.bitcast(below, ir.IntType(_LANES)))
        build.cbranch(build.and_(build.icmp_signed(">", k, step), some), descend, done)

        build.position_at_end(descend)
        lower = build.sub(k, step)
        build.store(lower, slots[0])
        for slot, old, new in zip(slots[1:], (left, right, low, high), segment(lower)):
            build.store(build.select(below, new, old), slot)
        build.branch(test)

        build.position_at_end(done)
        width = build.select(build.fcmp_ordered(">", right, left), build.fsub(right, left), one)
        share = build.fdiv(build.fsub(points, left), width)
        mapped = build.fadd(low, build.fmul(share, build.fsub(high, low)))
        mapped = build.select(build.fcmp_ordered(">", mapped, high), high, mapped)
        mapped = build.select(build.fcmp_ordered(">=", points, one), one, mapped)
        build.store(mapped, target, align=1)
        return k

    return numba.int64(y, x, g, result, numba.int64, numba.int64), emit


@_helper
def _map_row(y: Array, x: Array, g: Array, result: Array) -> None:
    """The row falls, so its segment of the map only ever moves down."""
    whole, k = len(y) - len(y) % _LANES, len(x) - 1
    if len(x) > 4 * len(y):  # passing a segment costs more in vectors, and here most hold no point
        whole = 0
    for j in range(0, whole, _LANES):
        k = _map_lanes(y, x, g, result, j, k)  # type: ignore[call-arg]
    for j in range(whole, len(y)):
        point = y[_u(j)]
        while k > 1 and point <= x[_u(k - 1)]:
            k -= 1
        mapped = _along(point, x, g, k)
        result[_u(j)] = 1 if point >= 1 else mapped


# fmt: off
@_kernel
def on_grid(
    values: Array, times: Array, knots: Array, heights: Array, row: Array, share: Array,
    query: Array, cubic: bool, tolerance: float, out: Array,
    spare: Array, mixed: Array, work: Array, start: int, stop: int,
) -> bool:
    # fmt: on
    all_sound = True
    for i in range(start, stop):
        y = values[i]
        if not _is_clean(y):
            all_sound &= _mend(y, spare, tolerance)
            y = spare
        map_row = _mix(heights, row, share, i, mixed)
        g = mixed if len(share) else heights[map_row]
        _map_row(y, knots[_row_for(knots, map_row)], g, out[i])
    return all_sound


# fmt: off
@_kernel
def at_times(
    values: Array, times: Array, knots: Array, heights: Array, row: Array, share: Array,
    query: Array, cubic: bool, tolerance: float, out: Array,
    spare: Array, mixed: Array, work: Array, start: int, stop: int,
) -> bool:
    # fmt: on
    all_sound, real, width = True, values.dtype.type, query.shape[1]
    zero, one, rows = real(0), real(1), max(1, TILE // max(1, width))
    same_places = times.shape[0] == 1 and query.shape[0] == 1 and width <= TILE
    for first in range(start, stop, rows):
        for left in range(0, max(1, width), TILE):
            last, right, n = min(first + rows, stop), min(left + TILE, width), 0
            for i in range(first, last):
                y = values[i]
                if not _is_clean(y):
                    all_sound &= _mend(y, spare, tolerance)
                    y = spare
                t, at = times[_row_for(times, i)], query[_row_for(query, i)]
                for m in range(left, right):
                    if i == start or not same_places:
                        work[_u(_LEVEL + m - left)] = _count(t, at[_u(m)], True)
                    _gather(t, y, np.int64(work[_u(_LEVEL + m - left)]), work, n)
                    work[_u(_QUERY + n)] = at[_u(m)]
                    n += 1
            _evaluate(work, n, cubic)
            n = 0
            for i in range(first, last):
                if knots.size == 0:
                    for m in range(left, right):
                        out[i, m] = _clamp(work[_u(_QUERY + n)], 0.0, np.inf)
                        n += 1
                    continue
                map_row = _mix(heights, row, share, i, mixed)
                x, g = knots[_row_for(knots, map_row)], mixed if len(share) else heights[map_row]
                for m in range(left, right):
                    raw = real(work[_u(_QUERY + n)])
                    inside = _clamp(raw, zero, one)
                    k = min(max(_count(x, inside, False), 1), len(x) - 1)
                    mapped = _along(inside, x, g, k)
                    overrun = _clamp(raw, real(-1e30), zero) * (one - g[0])
                    out[i, m] = one if raw >= 1 else _clamp(mapped + overrun, zero, one)
                    n += 1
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
def _cubic_at(work: Array, n: int, u: float) -> float:
    at = _CUBIC + n
    return _cubic(u, work[_u(at)], work[_u(at + TILE)], work[_u(at + 2 * TILE)])


@_helper
def _bisect(work: Array, count: int, halvings: int) -> None:
    """Where each of the tile's cubics has fallen to its level: bisection, then a secant."""
    for n in range(count):
        first, second, third = _coefficients(_points(work, n))
        work[_u(_CUBIC + n)], work[_u(_CUBIC + TILE + n)] = first, second
        work[_u(_CUBIC + 2 * TILE + n)], work[_u(_ROOT + n)] = third, 0.5
    half = 0.5
    for _ in range(1, halvings):
        half *= 0.5
        for n in range(count):
            u = work[_u(_ROOT + n)]
            gap = work[_u(_QUERY + n)] - _cubic_at(work, n, u)
            work[_u(_ROOT + n)] = u + half if gap > 0 else (u - half if gap < 0 else u)
    for n in range(count):
        u = work[_u(_ROOT + n)]
        low, high = _cubic_at(work, n, u - half), _cubic_at(work, n, u + half)
        secant = _clamp(_ratio(work[_u(_QUERY + n)] - low, high - low), 0.0, 1.0)
        work[_u(_ROOT + n)] = u - half + 2 * half * secant


@_helper
def _invert(work: Array, count: int, halvings: int) -> None:
    """Replace the tile's falls, from each segment's start, by their times."""
    if halvings:
        _bisect(work, count, halvings)
    for n in range(count):
        points, fall, tail = _points(work, n), work[_u(_QUERY + n)], work[_u(_TAIL + n)] > 0
        t1, y1, drop = points[1], points[5], points[5] - points[6]
        u, root = _ratio(fall, 1 - y1 if tail else drop), work[_u(_ROOT + n)]
        share = _clamp(root if (halvings > 0) & (fall < drop) else u, 0.0, 1.0)
        inside = _between(t1, points[2], share)
        beyond = np.inf if y1 == 1 else t1 + t1 * u
        work[_u(_QUERY + n)] = (beyond if tail else inside) * work[_u(_STRETCHED + n)]


# fmt: off
@_kernel
def inverse(
    values: Array, times: Array, knots: Array, heights: Array, row: Array, share: Array,
    query: Array, cubic: bool, tolerance: float, out: Array,
    spare: Array, mixed: Array, work: Array, start: int, stop: int,
) -> bool:
    # fmt: on
    all_sound, real, width = True, values.dtype.type, query.shape[1]
    rows, halvings = max(1, TILE // max(1, width)), (26 if values.itemsize == 8 else 16) * cubic
    same_levels = heights.shape[0] <= 1 and query.shape[0] == 1 and width <= TILE
    for first in range(start, stop, rows):
        for left in range(0, max(1, width), TILE):
            last, right, n = min(first + rows, stop), min(left + TILE, width), 0
            for i in range(first, last):
                y = values[i]
                if not _is_clean(y):
                    all_sound &= _mend(y, spare, tolerance)
                    y = spare
                t, probs = times[_row_for(times, i)], query[_row_for(query, i)]
                if knots.size and (i == start or not same_levels):
                    map_row = _mix(heights, row, share, i, mixed)
                    x = knots[_row_for(knots, map_row)]
                    g = mixed if len(share) else heights[map_row]
                    for m in range(right - left):
                        work[_LEVEL + m], work[_STRETCH + m] = _unmap(x, g, real(probs[left + m]))
                elif i == start or not same_levels:
                    for m in range(right - left):
                        work[_LEVEL + m], work[_STRETCH + m] = real(probs[left + m]), 1
                for m in range(right - left):
                    level = work[_u(_LEVEL + m)]
                    _gather(t, y, _count_above(y, real(level)), work, n)
                    work[_u(_QUERY + n)] = work[_u(_VALUES + TILE + n)] - level
                    work[_u(_STRETCHED + n)] = work[_u(_STRETCH + m)]
                    n += 1
            _invert(work, n, halvings)
            n = 0
            for i in range(first, last):
                for m in range(left, right):
                    out[i, m] = work[_u(_QUERY + n)]
                    n += 1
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


@_helper
def _weigh(t: Array, horizon: float, weights: Array) -> float:
    """Write each point's weight in the area, and return that of the implied (0, 1)."""
    implied = 0.0
    for j in range(len(t) - 1, -1, -1):
        before = t[j - 1] if j else 0.0
        used = min(t[j], horizon) - min(before, horizon)
        by_end = used * _ratio(used, t[j] - before) / 2
        weights[j], implied = by_end + implied, used - by_end
    return implied


# fmt: off
@_kernel
def area(
    values: Array, times: Array, knots: Array, heights: Array, row: Array, share: Array,
    query: Array, cubic: bool, tolerance: float, out: Array,
    spare: Array, mixed: Array, work: Array, start: int, stop: int,
) -> bool:
    # fmt: on
    all_sound, weights, horizon, last = True, work, query[0, 0], values.shape[1] - 1
    implied = 0.0
    for i in range(start, stop):
        y = values[i]
        if not _is_clean(y):
            all_sound &= _mend(y, spare, tolerance)
            y = spare
        t = times[_row_for(times, i)]
        if i == start or times.shape[0] > 1:
            implied = _weigh(t, horizon, weights)
        out[i, 0], out[i, 1], out[i, 2] = implied + _dot(y, weights), t[last], y[last]
    return all_sound


@_helper
def _with_tail(area: float, time: float, value: float, horizon: float) -> float:
    lifetime = _ratio(time * value, 1 - value) if value < 1 else np.inf
    span = _clamp(horizon - time, 0.0, lifetime)
    return area + span * (value - _ratio((1 - value) * span, 2 * time))


@_helper
def _rank(x: float, quantiles: Array, ranks: Array) -> float:
    last = len(quantiles) - 1
    x = _clamp(x, quantiles[0], quantiles[last])
    left = _count(quantiles[1:], x, True)
    right = min(left + 1, last)
    along = _ratio(x - quantiles[left], quantiles[right] - quantiles[left])
    return ranks[left] + along * (ranks[right] - ranks[left])


# fmt: off
@_kernel
def on_grid_by_area(
    values: Array, times: Array, knots: Array, heights: Array, row: Array, share: Array,
    query: Array, cubic: bool, tolerance: float, out: Array,
    spare: Array, mixed: Array, work: Array, start: int, stop: int,
) -> bool:
    # fmt: on
    all_sound, real, last = True, values.dtype.type, values.shape[1] - 1
    horizon, scale, half, implied = query[0, 0], query[0, 1], query.shape[1] // 2 + 1, 0.0
    quantiles, ranks = query[0, 2:half], query[0, half:]
    for i in range(start, stop):
        y = values[i]
        if not _is_clean(y):
            all_sound &= _mend(y, spare, tolerance)
            y = spare
        t = times[_row_for(times, i)]
        if i == start or times.shape[0] > 1:
            implied = _weigh(t, horizon, work)
        whole = _with_tail(implied + _dot(y, work), t[last], np.float64(y[last]), horizon)
        place = real(_rank(whole, quantiles, ranks) * scale)
        map_row = np.int64(min(place, len(heights) - 2) if place > 0 else 0)  # also for NaN
        _blend(heights, map_row, place - real(map_row), mixed)
        _map_row(y, knots[0], mixed, out[i])
    return all_sound


@_kernel
def is_grid(times: Array) -> bool:
    ok = True
    for i in range(len(times)):
        t = times[i]
        ok &= t[0] >= 0 and t[len(t) - 1] < np.inf
        for j in range(len(t) - 1):
            ok &= t[_u(j + 1)] >= t[_u(j)]
    return ok
