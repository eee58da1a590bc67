"""What every kernel takes, and how one is compiled.

A kernel is `work(job, start, stop)`, which writes those rows and returns whether they were sound.
"""

import zlib
from functools import cache, partial
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import numba
from llvmlite import ir
from numba import types

from .lanes import Pointer, primitive

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
routine: Any = partial(numba.njit, no_cfunc_wrapper=True, no_cpython_wrapper=True, **_OPTIONS)
helper: Any = routine(forceinline=True)


class Job(NamedTuple):
    """Addresses of contiguous tables, and their sizes. What is absent is 0.

    A `_step` is the distance between a table's rows, which is 0 where one row serves all subjects.
    """

    # The threads share these three, and count in the first two.
    next_row: int
    next_thread: int
    unsound: int
    chunk: int  # rows that a thread takes at once
    room: int  # bytes from one thread's scratch space to the next one's
    tile: Pointer  # scratch: [2 + points + 2, LANES]
    result: Pointer  # scratch: [width, LANES], with room for float64
    plan: Pointer  # scratch: what was found for places that all rows share
    spare: Pointer  # scratch: a row, a map, or the tables of `hazards`
    count: int  # type: ignore[assignment]
    points: int
    values: Pointer
    width: int
    out: Pointer
    out_step: int
    wide: int  # whether `out` is in float64
    tolerance: float = 0.0
    cubic: int = 0  # for a head: whether it gives logits
    times: Pointer = 0
    times_step: int = 0
    query: Pointer = 0
    query_step: int = 0
    size: int = 0  # of a map's knots, or of the bins
    knots: Pointer = 0
    knots_step: int = 0
    heights: Pointer = 0
    heights_step: int = 0
    row: Pointer = 0
    share: Pointer = 0
    bins: Pointer = 0
    late_bins: Pointer = 0
    late_size: int = 0
    constants: Pointer = 0
    background: Pointer = 0
    shift: Pointer = 0


LAYOUT = "".join("d" if name == "tolerance" else "q" for name in Job._fields)
_SCRATCH = ("tile", "result", "plan", "spare")
_REAL = ("tile", "result", "spare", "values", "out", "knots", "heights", "share")
_DOUBLE = ("plan", "times", "query", "bins", "late_bins", "constants", "background", "shift")


@primitive
def _open(_: Any, words: Any, thread: Any, real: Any) -> Any:
    """The job as one thread sees it, with pointers for addresses."""
    kinds: dict[str, Any] = dict.fromkeys(Job._fields, types.int64)
    kinds["tolerance"] = types.float64
    for names, dtype in [(_REAL, real.dtype), (_DOUBLE, types.float64), (["row"], types.int64)]:
        kinds |= dict.fromkeys(names, types.CPointer(dtype))
    record = types.NamedTuple([*kinds.values()], Job)

    def emit(context: Any, build: Any, signature: Any, given: Any) -> Any:
        fields: dict[str, Any] = {}
        for k, (name, kind) in enumerate(kinds.items()):
            word = build.load(build.gep(given[0], [ir.IntType(32)(k)]))
            if name in _SCRATCH:
                word = build.add(word, build.mul(given[1], fields["room"]))
            convert = build.inttoptr if isinstance(kind, types.CPointer) else build.bitcast
            fields[name] = convert(word, context.get_value_type(kind))
        return context.make_tuple(build, record, fields.values())

    return record(words, thread, real), emit


@primitive
def _take(_: Any, words: Any, field: Any, count: Any) -> Any:
    """Add to a shared field, and return what it was."""
    return types.int64(words, types.int64, types.int64), lambda _, build, __, a: build.atomic_rmw(
        "add", build.gep(a[0], [a[1]]), a[2], "monotonic"
    )


_work: Any = None  # each compiled function has its own of these two
_real: Any = None


@cache
def compiled(work: Any, real: Any) -> Any:
    """A C function of a job's address, which each thread calls. `real` is the curves' type."""
    name = f"{work.__name__}_{real.__name__}"
    # Numba's cache notices a change to one file, or to what a function closes over.
    folder = Path(__file__).parent
    files = sorted([*folder.glob("*.py"), *folder.parent.glob("*.py")])
    sources = zlib.crc32(b"".join(map(Path.read_bytes, files)))

    def drain(words: Pointer) -> None:
        job = _open(words, _take(words, 1, 1 + 0 * sources), _real)
        while True:
            start = _take(words, 0, job.chunk)
            if start >= job.count:
                return
            if not _work(job, start, min(start + job.chunk, job.count)):
                _take(words, 2, 1)

    # As globals, since a compiled function in a closure makes the cache's key differ each time.
    scope = globals() | {"_work": work, "_real": real}
    entry = FunctionType(drain.__code__, scope, name, None, drain.__closure__)
    entry.__qualname__ = name  # which names its files in the cache
    build = partial(numba.cfunc, types.void(types.CPointer(types.int64)), **_OPTIONS)
    try:
        return build(cache=True)(entry)
    except RuntimeError:  # there is no folder that the cache could be written to
        return build()(entry)
