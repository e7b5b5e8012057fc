"""The logarithm of the real parts of lanes, which numba takes one at a time."""

import math
from typing import Any

from llvmlite import ir
from numba.core import types

from torchdiva.kernels.cpu.lanes import WIDTH, Definition, by_parts, intrinsic

# The bits of a number and of its fraction, and the terms of a series that is exact to rounding.
_FORMATS = {types.float32: (32, 23, 5), types.float64: (64, 52, 11)}


@intrinsic
def log(_: Any, lanes: Any) -> Definition:
    """log 2ᵏm = k log 2 + 2 artanh((m − 1) / (m + 1)) for an m near one. x must be positive."""
    bits, fraction, terms = _FORMATS[lanes.real]

    def emit(to: Any, x: Any, imag: Any) -> list[Any]:
        whole, one = ir.VectorType(ir.IntType(bits), WIDTH), _all(x.type, 1)
        pattern, shift = to.bitcast(x, whole), _all(whole, fraction)
        k = to.ashr(to.sub(pattern, to.bitcast(_all(x.type, 0.5**0.5), whole)), shift)
        m = to.bitcast(to.sub(pattern, to.shl(k, shift)), x.type)
        s = to.fdiv(to.fsub(m, one), to.fadd(m, one))
        series = _polynomial(to, to.fmul(s, s), [2 / (2 * i + 1) for i in range(terms)])
        y = to.fadd(to.fmul(s, series), to.fmul(to.sitofp(k, x.type), _all(x.type, math.log(2))))
        is_finite = to.fcmp_ordered("<", x, _all(x.type, math.inf))
        return [to.select(is_finite, y, x), imag.type(None)]

    return lanes(lanes), by_parts(emit)


def _polynomial(to: Any, x: Any, coefficients: list[float]) -> Any:
    value = _all(x.type, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = to.fadd(to.fmul(value, x), _all(x.type, coefficient))
    return value


def _all(vector: Any, number: float) -> Any:
    return vector([number] * WIDTH)
