"""The Triton programs. Each follows the reference step for step, with correctly rounded division.

A program takes one row. It reads the row `BLOCK` neighbouring points at a time, and the second
and third time from the cache. Queries go `QUERIES` at a time, along the launch's second axis.

All take the same arguments. Each table comes with its strides, of which the first is 0 where one
row serves all subjects. `MAPS` is 0 without maps, 1 for a row of the maps for each subject or for
all, 2 with `row`, and 3 with `share` too. A row that is not sound clears `sound`.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor


@triton.jit
def _clamp(x: tensor, low: tensor, high: tensor) -> tensor:
    """NaN stays NaN."""
    x = tl.where(x < low, low, x)
    return tl.where(x > high, high, x)


@triton.jit
def _ratio(above: tensor, below: tensor) -> tensor:
    below = tl.where(below == 0, 1, below)
    # In float32 `/` is approximate, and so not monotone.
    if below.dtype == tl.float32:  # noqa: SIM108
        result = tl.div_rn(above, below)
    else:
        result = above / below
    return result


@triton.jit
def _lower(a: tensor, b: tensor) -> tensor:
    return tl.where(b != b, b, tl.where(b < a, b, a))


@triton.jit
def _lowest(x: tensor, axis: constexpr) -> tensor:
    """The minimum of values up to 1, or NaN if there is one."""
    missing = tl.max((x != x).to(tl.int32), axis) > 0
    return tl.where(missing, float("nan"), tl.min(tl.where(x != x, 1, x), axis))


# fmt: off
@triton.jit
def _mended(
    y: tensor, step: tensor, columns: tensor, points: tensor, lowest: tensor, sound: tensor,
    TOLERANCE: constexpr,
) -> tuple[tensor, tensor]:
    # fmt: on
    """A block of the row's running minimum within [0, 1], and the `lowest` for the next block."""
    inside = columns < points
    given = tl.load(y + columns * step, inside, 0).to(lowest.dtype)
    before = tl.load(y + tl.maximum(columns - 1, 0) * step, inside, 0).to(lowest.dtype)
    rough = inside & ~((given <= before) & (given <= lowest) & (given >= 0))
    mended = given
    if tl.max(rough.to(tl.int32), 0) > 0:
        mended = _clamp(_lower(tl.associative_scan(given, 0, _lower), lowest), 0, 1)
        far = inside & ~(tl.abs(given - mended) <= TOLERANCE)
        tl.store(sound, 0, tl.max(far.to(tl.int32), 0) > 0)
    return mended, _lowest(tl.where(inside, mended, 1), 0)


@triton.jit
def _height(g: tensor, k: tensor, size: tensor, part: tensor, MAPS: constexpr) -> tensor:
    height = tl.load(g + k)
    if MAPS == 3:
        height = _clamp((1 - part) * height + part * tl.load(g + size + k), 0, 1)
    return height


# fmt: off
@triton.jit
def _count(
    table: tensor, step: tensor, size: tensor, part: tensor, x: tensor,
    TIES: constexpr, MAPS: constexpr,
) -> tensor:
    # fmt: on
    """How many of the ascending `table` are below `x`, or with `TIES` at most `x`."""
    first, left = tl.zeros(x.shape, tl.int64), size + tl.zeros((), tl.int32)
    while left > 0:
        half = tl.maximum(left >> 1, 1)
        found = _height(table, (first + half - 1) * step, size, part, MAPS).to(x.dtype)
        passed = found < x
        if TIES:
            passed = ~(found > x)
        first += tl.where(passed, half, 0)
        left -= half
    return first


# fmt: off
@triton.jit
def _map_of(
    i: tensor, knots: tensor, knots_i: tensor, heights: tensor, heights_i: tensor,
    row: tensor, share: tensor, MAPS: constexpr, REAL: constexpr,
) -> tuple[tensor, tensor, tensor]:
    # fmt: on
    own, part = i, tl.zeros((), REAL)
    if MAPS >= 2:
        own = tl.load(row + i)
    if MAPS == 3:
        part = tl.load(share + i)
    return knots + own * knots_i, heights + own * heights_i, part


# fmt: off
@triton.jit
def _segment(
    x: tensor, g: tensor, size: tensor, part: tensor, index: tensor, MAPS: constexpr
) -> tuple[tensor, tensor, tensor, tensor]:
    # fmt: on
    k = tl.minimum(tl.maximum(index, 1), size - 1)
    low, high = _height(g, k - 1, size, part, MAPS), _height(g, k, size, part, MAPS)
    return tl.load(x + k - 1), tl.load(x + k), low, high


@triton.jit
def _apply(x: tensor, g: tensor, size: tensor, part: tensor, y: tensor, MAPS: constexpr) -> tensor:
    index = _count(x, 1, size, part, y, False, 0)
    left, right, low, high = _segment(x, g, size, part, index, MAPS)
    mapped = low + _ratio(y - left, right - left) * (high - low)
    return tl.where(y >= 1, 1, tl.where(mapped > high, high, mapped))


# fmt: off
@triton.jit
def _point(
    t: tensor, t_j: tensor, y: tensor, y_j: tensor, points: tensor, j: tensor, lowest: tensor
) -> tuple[tensor, tensor]:
    # fmt: on
    """Point `j`, given the `lowest` value before it. (0, 1) is implied."""
    at = tl.minimum(j, points - 1)
    time = tl.load(t + at * t_j, j >= 0, 0).to(tl.float64)
    value = tl.where(j < 0, 1, tl.load(y + at * y_j, j >= 0, 0).to(lowest.dtype)).to(tl.float64)
    return time, _clamp(_lower(lowest.to(tl.float64), value), 0, 1)


# fmt: off
@triton.jit
def _neighbours(
    t: tensor, t_j: tensor, y: tensor, y_j: tensor, points: tensor, index: tensor, sound: tensor,
    TOLERANCE: constexpr, REAL: constexpr, BLOCK: constexpr,
) -> tuple[tensor, ...]:
    # fmt: on
    """Check the row. Times, then mended values, of the points `index - 2` to `index + 1`."""
    lowest, earlier = tl.full((), 1, REAL), tl.full(index.shape, 1, REAL)
    for start in range(0, points, BLOCK):
        columns = start + tl.arange(0, BLOCK).to(tl.int64)
        mended, lowest = _mended(y, y_j, columns, points, lowest, sound, TOLERANCE)
        passed = columns[None, :] < index[:, None] - 2
        earlier = _lower(earlier, _lowest(tl.where(passed, mended[None, :], 1), 1))
    t0, y0 = _point(t, t_j, y, y_j, points, index - 2, earlier)
    t1, y1 = _point(t, t_j, y, y_j, points, index - 1, y0.to(REAL))
    t2, y2 = _point(t, t_j, y, y_j, points, index, y1.to(REAL))
    t3, y3 = _point(t, t_j, y, y_j, points, index + 1, y2.to(REAL))
    return t0, t1, t2, t3, y0, y1, y2, y3


@triton.jit
def _slopes(width: tensor, drop: tensor, beside: tensor, fall: tensor) -> tuple[tensor, tensor]:
    """From one neighbouring segment: the slope at the shared end, and that at the other end."""
    drops = tl.where(beside > 0, fall * tl.minimum(_ratio(width, beside), 2.0**60), drop)
    share = _ratio(width, width + beside)
    lone = drop + share * (drop - drops)
    harmonic = 3 * drop * _ratio(drops, (1 + share) * drop + (2 - share) * drops)
    return harmonic, tl.where(lone < 0, 0, lone)


# fmt: off
@triton.jit
def _coefficients(
    t0: tensor, t1: tensor, t2: tensor, t3: tensor, y0: tensor, y1: tensor, y2: tensor, y3: tensor
) -> tuple[tensor, tensor, tensor]:
    # fmt: on
    width, drop = t2 - t1, y1 - y2
    start, lone_end = _slopes(width, drop, t1 - t0, y0 - y1)
    end, lone_start = _slopes(width, drop, t3 - t2, y2 - y3)
    start, end = tl.where(t1 > t0, start, lone_start), tl.where(t3 > t2, end, lone_end)
    return start, 3 * drop - 2 * start - end, start + end - 2 * drop


@triton.jit
def _cubic(u: tensor, first: tensor, second: tensor, third: tensor) -> tensor:
    return u * (first + u * (second + u * third))


# fmt: off
@triton.jit
def on_grid(
    values: tensor, y_i: tensor, y_j: tensor, times: tensor, t_i: tensor, t_j: tensor,
    query: tensor, q_i: tensor, q_j: tensor, knots: tensor, knots_i: tensor,
    heights: tensor, heights_i: tensor, row: tensor, share: tensor, out: tensor, sound: tensor,
    points: tensor, size: tensor, width: tensor, MAPS: constexpr, CUBIC: constexpr,
    TOLERANCE: constexpr, REAL: constexpr, BLOCK: constexpr, QUERIES: constexpr,
) -> None:
    # fmt: on
    i, lowest = tl.program_id(0).to(tl.int64), tl.full((), 1, REAL)
    x, g, part = _map_of(i, knots, knots_i, heights, heights_i, row, share, MAPS, REAL)
    for start in range(0, points, BLOCK):
        columns = start + tl.arange(0, BLOCK).to(tl.int64)
        mended, lowest = _mended(values + i * y_i, y_j, columns, points, lowest, sound, TOLERANCE)
        mapped = _apply(x, g, size, part, mended, MAPS)
        tl.store(out + i * width + columns, mapped, columns < points)


# fmt: off
@triton.jit
def at_times(
    values: tensor, y_i: tensor, y_j: tensor, times: tensor, t_i: tensor, t_j: tensor,
    query: tensor, q_i: tensor, q_j: tensor, knots: tensor, knots_i: tensor,
    heights: tensor, heights_i: tensor, row: tensor, share: tensor, out: tensor, sound: tensor,
    points: tensor, size: tensor, width: tensor, MAPS: constexpr, CUBIC: constexpr,
    TOLERANCE: constexpr, REAL: constexpr, BLOCK: constexpr, QUERIES: constexpr,
) -> None:
    # fmt: on
    i = tl.program_id(0).to(tl.int64)
    m = tl.program_id(1).to(tl.int64) * QUERIES + tl.arange(0, QUERIES)
    at = tl.load(query + i * q_i + m * q_j, m < width, 0).to(tl.float64)
    t = times + i * t_i
    index = _count(t, t_j, points, at, at, True, 0)
    t0, t1, t2, t3, y0, y1, y2, y3 = _neighbours(
        t, t_j, values + i * y_i, y_j, points, index, sound, TOLERANCE, REAL, BLOCK
    )
    u = _clamp(_ratio(at - t1, t2 - t1), 0, 1)
    fallen = (y1 - y2) * u
    if CUBIC:
        first, second, third = _coefficients(t0, t1, t2, t3, y0, y1, y2, y3)
        fallen = _cubic(u, first, second, third)
    tiny = tl.full((), 2.2250738585072014e-308, tl.float64)
    tail = y1 - (1 - y1) * (at - t1) / tl.maximum(t1, tiny)
    raw = tl.where(index == points, tail, _clamp(y1 - fallen, y2, y1))
    if MAPS == 0:
        tl.store(out + i * width + m, _clamp(raw, 0, 1), m < width)
    else:
        x, g, part = _map_of(i, knots, knots_i, heights, heights_i, row, share, MAPS, REAL)
        overrun = _clamp(raw.to(REAL), -1e30, 0) * (1 - _height(g, 0, size, part, MAPS))
        mapped = _apply(x, g, size, part, _clamp(raw.to(REAL), 0, 1), MAPS)
        tl.store(out + i * width + m, _clamp(mapped + overrun, 0, 1), m < width)


# fmt: off
@triton.jit
def _solve(
    first: tensor, second: tensor, third: tensor, target: tensor, HALVINGS: constexpr
) -> tensor:
    # fmt: on
    u, half = tl.full(target.shape, 0.5, tl.float64), tl.full((), 0.5, tl.float64)
    for _ in range(1, HALVINGS):
        half *= 0.5
        gap = target - _cubic(u, first, second, third)
        u += tl.where(gap > 0, half, 0) - tl.where(gap < 0, half, 0)
    low, high = _cubic(u - half, first, second, third), _cubic(u + half, first, second, third)
    return u - half + 2 * half * _clamp(_ratio(target - low, high - low), 0, 1)


# fmt: off
@triton.jit
def inverse(
    values: tensor, y_i: tensor, y_j: tensor, times: tensor, t_i: tensor, t_j: tensor,
    query: tensor, q_i: tensor, q_j: tensor, knots: tensor, knots_i: tensor,
    heights: tensor, heights_i: tensor, row: tensor, share: tensor, out: tensor, sound: tensor,
    points: tensor, size: tensor, width: tensor, MAPS: constexpr, CUBIC: constexpr,
    TOLERANCE: constexpr, REAL: constexpr, BLOCK: constexpr, QUERIES: constexpr,
) -> None:
    # fmt: on
    i = tl.program_id(0).to(tl.int64)
    m = tl.program_id(1).to(tl.int64) * QUERIES + tl.arange(0, QUERIES)
    p = tl.load(query + i * q_i + m * q_j, m < width, 0).to(REAL)
    stretch = tl.full(p.shape, 1, REAL)
    if MAPS > 0:
        x, g, part = _map_of(i, knots, knots_i, heights, heights_i, row, share, MAPS, REAL)
        k = _count(g, 1, size, part, p, True, MAPS)
        left, right, low, high = _segment(x, g, size, part, k, MAPS)
        raw = _clamp(left + _clamp(_ratio(p - low, high - low), 0, 1) * (right - left), 0, right)
        below_one = tl.full((), 1 - 2.0 ** -(REAL.fp_mantissa_width + 1), REAL)
        stretch = _ratio(1 - p, stretch - _height(g, 0, size, part, MAPS))
        p, stretch = tl.where(p >= 1, 1, _clamp(raw, 0, below_one)), tl.maximum(stretch, 1)
    y, index = values + i * y_i, tl.zeros(p.shape, tl.int64) + points
    for start in range(0, points, BLOCK):
        columns = start + tl.arange(0, BLOCK).to(tl.int64)
        given = _clamp(tl.load(y + columns * y_j, columns < points, 0).to(REAL), 0, 1)
        reached = tl.where(given[None, :] > p[:, None], points, columns[None, :])
        index = tl.minimum(index, tl.min(reached, 1))
    t0, t1, t2, t3, y0, y1, y2, y3 = _neighbours(
        times + i * t_i, t_j, y, y_j, points, index, sound, TOLERANCE, REAL, BLOCK
    )
    target = y1 - p.to(tl.float64)
    u = _ratio(target, y1 - y2)
    if CUBIC:
        first, second, third = _coefficients(t0, t1, t2, t3, y0, y1, y2, y3)
        solved = _solve(first, second, third, target, 26 if tl.float64 == REAL else 16)
        u = tl.where(target < y1 - y2, solved, u)
    u = _clamp(u, 0, 1)
    inside = tl.where(u < 0.5, t1 + u * (t2 - t1), t2 - (t2 - t1) * (1 - u))
    tail = tl.where(y1 == 1, float("inf"), t1 + t1 * _ratio(target, 1 - y1))
    time = tl.where(index == points, tail, inside) * stretch.to(tl.float64)
    tl.store(out + i * width + m, time, m < width)


# fmt: off
@triton.jit
def area(
    values: tensor, y_i: tensor, y_j: tensor, times: tensor, t_i: tensor, t_j: tensor,
    query: tensor, q_i: tensor, q_j: tensor, knots: tensor, knots_i: tensor,
    heights: tensor, heights_i: tensor, row: tensor, share: tensor, out: tensor, sound: tensor,
    points: tensor, size: tensor, width: tensor, MAPS: constexpr, CUBIC: constexpr,
    TOLERANCE: constexpr, REAL: constexpr, BLOCK: constexpr, QUERIES: constexpr,
) -> None:
    # fmt: on
    i, lowest = tl.program_id(0).to(tl.int64), tl.full((), 1, REAL)
    t, horizon = times + i * t_i, tl.load(query)
    first = tl.load(t).to(tl.float64)
    used = tl.minimum(first, horizon)
    total = used - used * _ratio(used, first) / 2  # the part of the implied point
    for start in range(0, points, BLOCK):
        columns = start + tl.arange(0, BLOCK).to(tl.int64)
        mended, lowest = _mended(values + i * y_i, y_j, columns, points, lowest, sound, TOLERANCE)
        before = tl.load(t + (tl.minimum(columns, points) - 1) * t_j, columns > 0, 0).to(tl.float64)
        own = tl.load(t + tl.minimum(columns, points - 1) * t_j).to(tl.float64)
        after = tl.load(t + tl.minimum(columns + 1, points - 1) * t_j).to(tl.float64)
        ending = tl.minimum(own, horizon) - tl.minimum(before, horizon)
        starting = tl.minimum(after, horizon) - tl.minimum(own, horizon)
        weights = ending * _ratio(ending, own - before) / 2
        weights += starting - starting * _ratio(starting, after - own) / 2
        total += tl.sum(mended.to(tl.float64) * weights, 0)
    tl.store(out + i * 3, total)
    tl.store(out + i * 3 + 1, tl.load(t + (points - 1 + 0 * i) * t_j).to(tl.float64))
    tl.store(out + i * 3 + 2, lowest.to(tl.float64))
