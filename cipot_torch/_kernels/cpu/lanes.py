"""Vectors for Numba: a value with `LANES` lanes, on which every operator works lane by lane.

The compiler finds no vectors of its own in loops that search or carry a running minimum. A number
mixes with lanes and takes their type. Memory is reached through plain pointers.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

# A tile has two vectors of AVX2 in float32, which hide each other's latency. A run has one.
LANES, RUN = 16, 8
Vector: TypeAlias = Any
Pointer: TypeAlias = Any
_WORD = ir.IntType(32)


class Lanes(types.Type):
    def __init__(self, dtype: Any, count: int = LANES) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _widest(*kinds: Any) -> Any:
    found = [kind for kind in kinds if isinstance(kind, Lanes)]
    return max(found, key=lambda kind: getattr(kind.dtype, "bitwidth", 1), default=None)


def _convert(context: Any, build: Any, value: Any, kind: Any, to: Lanes) -> Any:
    target = context.get_value_type(to)
    if not isinstance(kind, Lanes):
        scalar = context.cast(build, value, kind, to.dtype)
        first = build.insert_element(target(None), scalar, _WORD(0))
        return build.shuffle_vector(first, first, ir.VectorType(_WORD, to.count)(None))
    if kind == to:
        return value
    wider = to.dtype.bitwidth > kind.dtype.bitwidth
    if isinstance(kind.dtype, types.Float):
        return (build.fpext if wider else build.fptrunc)(value, target)
    return (build.sext if wider else build.trunc)(value, target)


def _define(function: Any, floats: str, integers: str = "", test: str = "") -> None:
    """`floats` and `integers` name the builder's method, which takes a `test` if it compares."""

    def typer(a: Any, b: Any) -> Any:
        kind = _widest(a, b)
        return Lanes(types.boolean, kind.count) if kind and test else kind

    def emit(context: Any, build: Any, signature: Any, arguments: Any) -> Any:
        kind = _widest(*signature.args)
        pair = [_convert(context, build, *own, kind) for own in zip(arguments, signature.args)]
        method = getattr(build, floats if isinstance(kind.dtype, types.Float) else integers)
        return method(test, *pair) if test else method(*pair)

    type_callable(function)(lambda _: typer)
    for pair in [(Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)]:
        lower_builtin(function, *pair)(emit)


for _name in ("add", "sub", "mul"):
    _define(getattr(operator, _name), f"f{_name}", _name)
_define(operator.truediv, "fdiv")
_define(operator.and_, "", "and_")
_define(operator.or_, "", "or_")
_define(operator.ne, "fcmp_unordered", "icmp_signed", "!=")
for _name, _test in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), "fcmp_ordered", "icmp_signed", _test)


def primitive(definition: Callable[..., Any]) -> Any:
    """`definition` takes the arguments' types, and returns a signature and its code generator."""
    return intrinsic(definition)


@primitive
def cast(_: Any, x: Any, like: Any) -> Any:
    """Lanes of the type of `like`, which is a NumPy type, a pointer or other lanes."""
    to = like if isinstance(like, Lanes) else Lanes(like.dtype)
    return to(x, like), lambda context, build, _, a: _convert(context, build, a[0], x, to)


@primitive
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, build: Any, signature: Any, given: Any) -> Any:
        pair = (_convert(context, build, *own, _widest(a, b)) for own in zip(given[1:], (a, b)))
        return build.select(given[0], *pair)

    return _widest(a, b)(mask, a, b), emit


def _reduction(test: str, bits: int) -> Any:
    def definition(_: Any, mask: Any) -> Any:
        word = ir.IntType(mask.count)
        return types.boolean(mask), lambda _, build, __, a: build.icmp_unsigned(
            test, build.bitcast(a[0], word), word(bits)
        )

    return primitive(definition)


in_any, in_all = _reduction("!=", 0), _reduction("==", -1)


@primitive
def first_of(_: Any, x: Any) -> Any:
    return x.dtype(x), lambda _, build, __, a: build.extract_element(a[0], _WORD(0))


@primitive
def lane_numbers(_: Any) -> Any:
    return Lanes(types.int32)(), lambda *_: ir.VectorType(_WORD, LANES)([*range(LANES)])


def _place(build: Any, pointer: Any, offset: Any, element: Any, count: int = LANES) -> Any:
    return build.bitcast(build.gep(pointer, [offset]), ir.VectorType(element, count).as_pointer())


@primitive
def load(_: Any, pointer: Any, offset: Any) -> Any:
    """Neighbouring numbers from one `offset` on, or in each lane the number at its own."""

    def emit(context: Any, build: Any, signature: Any, given: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        if not isinstance(offset, Lanes):
            return build.load(_place(build, given[0], given[1], kind.element), align=1)
        found = kind(None)
        for lane in map(_WORD, range(LANES)):
            own = build.load(build.gep(given[0], [build.extract_element(given[1], lane)]))
            found = build.insert_element(found, own, lane)
        return found

    return Lanes(pointer.dtype)(pointer, offset), emit


@primitive
def load_run(_: Any, pointer: Any, offset: Any) -> Any:
    """`RUN` neighbouring numbers."""
    return Lanes(pointer.dtype, RUN)(pointer, offset), lambda context, build, _, a: build.load(
        _place(build, a[0], a[1], context.get_value_type(pointer.dtype), RUN), align=1
    )


@primitive
def store(_: Any, pointer: Any, offset: Any, x: Any) -> Any:
    def emit(context: Any, build: Any, signature: Any, given: Any) -> None:
        kind = Lanes(pointer.dtype, x.count if isinstance(x, Lanes) else LANES)
        value = _convert(context, build, given[2], x, kind)
        build.store(
            value, _place(build, given[0], given[1], value.type.element, kind.count), align=1
        )

    return types.void(pointer, offset, x), emit


@primitive
def transpose(_: Any, source: Any, step: Any, target: Any, target_step: Any) -> Any:
    """A block of 8 x 8, between tables whose rows are so many numbers apart."""
    stages = {
        1: ([0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]),
        2: ([0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]),
        4: ([0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]),
    }

    def emit(context: Any, build: Any, signature: Any, given: Any) -> None:
        def row(pointer: Any, step: Any, k: int) -> Any:
            element = context.get_value_type(source.dtype)
            return _place(build, pointer, build.mul(step, step.type(k)), element, 8)

        rows = [build.load(row(given[0], given[1], k), align=1) for k in range(8)]
        for gap, masks in stages.items():
            pairs = [(rows[k & ~gap], rows[k | gap], masks[bool(k & gap)]) for k in range(8)]
            rows = [build.shuffle_vector(a, b, ir.VectorType(_WORD, 8)(m)) for a, b, m in pairs]
        for k, own in zip((0, 2, 1, 3, 4, 6, 5, 7), rows):
            build.store(own, row(given[2], given[3], k), align=1)

    return types.void(source, types.int64, target, types.int64), emit


@primitive
def past(_: Any, pointer: Any, count: Any) -> Any:
    return pointer(pointer, types.int64), lambda _, build, __, a: build.gep(a[0], [a[1]])


@primitive
def viewed(_: Any, pointer: Any, like: Any) -> Any:
    kind = types.CPointer(like.dtype)
    return kind(pointer, like), lambda c, build, _, a: build.bitcast(a[0], c.get_value_type(kind))


@primitive
def present(_: Any, pointer: Any) -> Any:
    return types.boolean(pointer), lambda _, build, __, a: cgutils.is_not_null(build, a[0])


@primitive
def prefetch(_: Any, pointer: Any) -> Any:
    """Ask for its memory to be cached. That is harmless at any address."""

    def emit(context: Any, build: Any, signature: Any, given: Any) -> None:
        byte = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [byte, _WORD, _WORD, _WORD])
        function = build.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        build.call(function, [build.bitcast(given[0], byte), _WORD(0), _WORD(2), _WORD(1)])

    return types.void(pointer), emit
