"""The logarithm and the exponential of lanes, to two or three units in the last place."""

import math
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils

from .lanes import LANES, primitive

# log 2 in two parts. The first has so few digits that its product with an exponent is exact.
_LOG_2_HIGH = 0.693359375
_LOG_2_LOW = -2.1219444005469058e-4


class _Format(NamedTuple):
    """A float type, and how many terms of each series its precision needs."""

    mantissa_bits: int
    exponent_bias: int
    log_terms: int
    exp_terms: int


_FORMATS = {
    32: _Format(mantissa_bits=23, exponent_bias=127, log_terms=5, exp_terms=7),
    64: _Format(mantissa_bits=52, exponent_bias=1023, log_terms=11, exp_terms=13),
}


class _Floats:
    """Builds arithmetic on lanes of one float type, and on their bits."""

    def __init__(self, build: Any, float_type: Any, width: int) -> None:
        self.build = build
        self.width = width
        self.float_type = float_type
        self.integer_type = ir.VectorType(ir.IntType(width), LANES)

    def number(self, value: Any) -> Any:
        """Lanes as they are, or a Python number in every lane."""
        return value if isinstance(value, ir.Value) else self.float_type([float(value)] * LANES)

    def integer(self, value: int) -> Any:
        return self.integer_type([value] * LANES)

    def to_bits(self, value: Any) -> Any:
        return self.build.bitcast(self.number(value), self.integer_type)

    def from_bits(self, bits: Any) -> Any:
        return self.build.bitcast(bits, self.float_type)

    def times_plus(self, factor: Any, other_factor: Any, addend: Any) -> Any:
        """factor * other_factor + addend, in one instruction where the processor has it."""
        operands = [self.number(value) for value in (factor, other_factor, addend)]
        kind = ir.FunctionType(self.float_type, [operand.type for operand in operands])
        name = f"llvm.fmuladd.v{LANES}f{self.width}"
        function = cgutils.get_or_insert_function(self.build.module, kind, name)
        return self.build.call(function, operands)

    def polynomial(self, x: Any, coefficients: list[Any]) -> Any:
        """The sum of coefficients[k] x^k, by Estrin's scheme, which waits less than Horner's."""
        while len(coefficients) > 1:
            pairs = zip(coefficients[::2], coefficients[1::2])
            unpaired = coefficients[-1:] if len(coefficients) % 2 else []
            coefficients = [self.times_plus(odd, x, even) for even, odd in pairs] + unpaired
            x = self.build.fmul(x, x)
        return coefficients[0]


@primitive
def log(_: Any, x: Any) -> Any:
    """log x, for a positive, normal number or NaN.

    With x = 2^e m, m in [sqrt(1/2), sqrt(2)) and s = (m - 1) / (m + 1), it is e log 2 + 2 atanh s.
    """
    form = _FORMATS[x.dtype.bitwidth]

    def emit(context: Any, build: Any, signature: Any, arguments: Any) -> Any:
        (value,) = arguments
        floats = _Floats(build, value.type, x.dtype.bitwidth)
        bits = floats.to_bits(value)
        mantissa_bits = floats.integer(form.mantissa_bits)
        e = build.ashr(build.sub(bits, floats.to_bits(0.5**0.5)), mantissa_bits)
        m = floats.from_bits(build.sub(bits, build.shl(e, mantissa_bits)))
        s = build.fdiv(build.fsub(m, floats.number(1)), build.fadd(m, floats.number(1)))
        coefficients = [2 / (2 * k + 1) for k in range(form.log_terms)]
        series = floats.polynomial(build.fmul(s, s), coefficients)
        # By way of int32, since AVX2 converts no wider integers.
        e = build.sitofp(build.trunc(e, ir.VectorType(ir.IntType(32), LANES)), value.type)
        zero_or_nan = build.fsub(value, value)
        return floats.times_plus(s, series, floats.times_plus(e, math.log(2), zero_or_nan))

    return x(x), emit


@primitive
def exp(_: Any, x: Any) -> Any:
    """exp x = 2^n exp r, with the whole n nearest to x / log 2, and r = x - n log 2.

    Taylor's series gives exp r. A result that would be subnormal is 0.
    """
    form = _FORMATS[x.dtype.bitwidth]

    def emit(context: Any, build: Any, signature: Any, arguments: Any) -> Any:
        (value,) = arguments
        floats = _Floats(build, value.type, x.dtype.bitwidth)
        lowest = floats.number(-form.exponent_bias * math.log(2))
        highest = floats.number((form.exponent_bias + 1) * math.log(2))
        value = build.select(build.fcmp_ordered("<", value, lowest), lowest, value)
        value = build.select(build.fcmp_ordered(">", value, highest), highest, value)

        # A sum with this is rounded to a whole number, and its last bits are the exponent of 2^n.
        rounder = floats.number(1.5 * 2**form.mantissa_bits + form.exponent_bias)
        rounded = floats.times_plus(value, 1 / math.log(2), rounder)
        n = build.fsub(rounded, rounder)
        power_bits = build.shl(floats.to_bits(rounded), floats.integer(form.mantissa_bits))

        r = floats.times_plus(n, -_LOG_2_LOW, floats.times_plus(n, -_LOG_2_HIGH, value))
        coefficients = [1 / math.factorial(k + 1) for k in range(form.exp_terms)]
        exp_r = floats.times_plus(floats.polynomial(r, coefficients), r, 1)
        return build.fmul(exp_r, floats.from_bits(power_bits))

    return x(x), emit
