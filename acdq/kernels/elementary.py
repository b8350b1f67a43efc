"""Elementary functions to float32's precision, as series, so that loops over them vectorise."""

import math

import numpy as np
from numpy import float32, int32

from acdq.kernels.jit import inline

# Taylor coefficients, with the highest power first.
_EXP = tuple(float32(1 / math.factorial(n)) for n in range(7, -1, -1))
_ATANH = tuple(float32(1 / n) for n in (7, 5, 3, 1))
_SINE = tuple(float32((-1) ** (n // 2) / math.factorial(n)) for n in range(11, 0, -2))
_COSINE = tuple(float32((-1) ** (n // 2) / math.factorial(n)) for n in range(12, -1, -2))
_ROOT_HALF = float32(math.sqrt(0.5)).view(int32)


@inline
def _polynomial(terms: tuple[float32, ...], x: float32) -> float32:
    total = terms[0]
    for term in terms[1:]:
        total = total * x + term
    return total


@inline
def exp(x: float32) -> float32:
    """Return eˣ for |x| < 87, as 2ⁿ·e^(x − n·log 2)."""
    n = np.rint(x * float32(1 / math.log(2)))
    power = int32((int32(n) + 127) << 23).view(float32)
    return power * _polynomial(_EXP, x - n * float32(math.log(2)))


@inline
def log(x: float32) -> float32:
    """Return log x as n·log 2 + 2·atanh((m − 1)/(m + 1)), where x = 2ⁿ·m and m is near 1."""
    bits = float32(x).view(int32)
    n = int32(int32(bits - _ROOT_HALF) >> 23)
    m = int32(bits - (n << 23)).view(float32)
    ratio = (m - float32(1)) / (m + float32(1))
    return float32(n) * float32(math.log(2)) + (ratio + ratio) * _polynomial(_ATANH, ratio * ratio)


@inline
def cos_sin(angle: float32) -> tuple[float32, float32]:
    """Return the cosine and sine for |angle| ≤ π, from those of half the angle."""
    half = angle * float32(0.5)
    sine, cosine = half * _polynomial(_SINE, half * half), _polynomial(_COSINE, half * half)
    return cosine * cosine - sine * sine, (sine + sine) * cosine
