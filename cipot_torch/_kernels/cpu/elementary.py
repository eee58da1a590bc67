"""The logarithm and the exponential of lanes, to two or three units in the last place."""

import math
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from .lanes import LANES, primitive


class _Floats:
    """Builds arithmetic on lanes of one float type, and on their bits."""

    def __init__(self, build: Any, x: Any, width: int) -> None:
        self.build, self.kind, self.wide = build, x.type, width == 64
        self.whole = ir.VectorType(ir.IntType(width), LANES)
        self.digits, self.bias = (52, 1023) if self.wide else (23, 127)

    def number(self, value: Any) -> Any:
        return value if isinstance(value, ir.Value) else self.kind([float(value)] * LANES)

    def bits(self, value: Any) -> Any:
        if isinstance(value, int):
            return self.whole([value] * LANES)
        return self.build.bitcast(self.number(value), self.whole)

    def times_plus(self, *three: Any) -> Any:
        name = f"llvm.fmuladd.v{LANES}f{64 if self.wide else 32}"
        kind = ir.FunctionType(self.kind, [self.kind] * 3)
        function = cgutils.get_or_insert_function(self.build.module, kind, name)
        return self.build.call(function, [*map(self.number, three)])

    def polynomial(self, x: Any, terms: list[Any]) -> Any:
        """By Estrin's scheme, whose steps wait less for each other than Horner's."""
        while len(terms) > 1:
            paired = [self.times_plus(b, x, a) for a, b in zip(terms[::2], terms[1::2])]
            terms, x = paired + terms[len(terms) // 2 * 2 :], self.build.fmul(x, x)
        return terms[0]


@primitive
def log(_: Any, x: Any) -> Any:
    """Of a positive, normal number or NaN. For x = 2^e m it is e log 2 + 2 atanh((m-1) / (m+1))."""

    def emit(context: Any, build: Any, signature: Any, given: Any) -> Any:
        f = _Floats(build, given[0], x.dtype.bitwidth)
        e = build.ashr(build.sub(f.bits(given[0]), f.bits(0.5**0.5)), f.bits(f.digits))
        m = build.bitcast(build.sub(f.bits(given[0]), build.shl(e, f.bits(f.digits))), f.kind)
        s = build.fdiv(build.fsub(m, f.number(1)), build.fadd(m, f.number(1)))
        series = f.polynomial(build.fmul(s, s), [2 / k for k in range(1, 22 if f.wide else 10, 2)])
        e = build.sitofp(build.trunc(e, ir.VectorType(ir.IntType(32), LANES)), f.kind)
        return f.times_plus(s, series, f.times_plus(e, math.log(2), build.fsub(*given * 2)))

    return x(x), emit


@primitive
def exp(_: Any, x: Any) -> Any:
    """2^n exp(x - n log 2), by Taylor's series. A result that would be subnormal is 0."""

    def emit(context: Any, build: Any, signature: Any, given: Any) -> Any:
        f, value = _Floats(build, given[0], x.dtype.bitwidth), given[0]
        for test, power in [("<", -f.bias), (">", f.bias + 1)]:
            bound = f.number(power * math.log(2))
            value = build.select(build.fcmp_ordered(test, value, bound), bound, value)
        magic = f.number(1.5 * 2**f.digits + f.bias)  # a sum with it is rounded to a whole number
        rounded = f.times_plus(value, 1 / math.log(2), magic)
        n = build.fsub(rounded, magic)
        r = f.times_plus(n, 2.1219444005469058e-4, f.times_plus(n, -0.693359375, value))
        terms = [1 / math.factorial(k) for k in range(1, 14 if f.wide else 8)]
        scale = build.bitcast(build.shl(f.bits(rounded), f.bits(f.digits)), f.kind)
        return build.fmul(f.times_plus(f.polynomial(r, terms), r, 1), scale)

    return x(x), emit
