"""The paper's algorithm written plainly, with one SciPy interpolator for each subject.

It shares no code with the library: the tests use it as an oracle, the benchmarks as a yardstick.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np
from scipy.interpolate import PchipInterpolator


def _anchored(curve: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    curve, times = np.asarray(curve, float), np.asarray(times, float)
    return (np.r_[1.0, curve], np.r_[0.0, times]) if times[0] > 0 else (curve, times)


def interpolant(
    curve: np.ndarray, times: np.ndarray, interpolation: str = "pchip"
) -> Callable[[np.ndarray], np.ndarray]:
    """One subject's continuous curve, on a strictly increasing grid."""
    y, t = _anchored(curve, times)
    spline = PchipInterpolator(t, y) if interpolation == "pchip" else lambda x: np.interp(x, t, y)
    return lambda at: np.where(at > t[-1], np.maximum(0, 1 - (1 - y[-1]) * at / t[-1]), spline(at))


def scores(
    curves: np.ndarray, times: np.ndarray, duration: np.ndarray, interpolation: str = "pchip"
) -> np.ndarray:
    grids = np.broadcast_to(times, curves.shape)
    return np.array(
        [interpolant(c, g, interpolation)(t) for c, g, t in zip(curves, grids, duration)]
    )


def percentiles(
    score: np.ndarray, event: np.ndarray, levels: int = 19, repetitions: int = 1000
) -> np.ndarray:
    """Repeat each event R times, spread each censored score over R values, and sort them all."""
    spread = np.arange(repetitions) / (repetitions - 1)
    pool = np.sort((score[:, None] * np.where(event[:, None], 1.0, spread)).ravel())
    ranks = [math.ceil(Fraction(k, levels + 1) * (len(score) + 1)) for k in range(1, levels + 1)]
    return np.array([pool[k * repetitions - 1] if k <= len(score) else 1.0 for k in ranks])


def calibrate(curves: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Move each percentile to its level, one curve at a time."""
    knots, heights = np.r_[0, found, 1], np.linspace(0, 1, len(found) + 2)
    return np.array([np.interp(curve, knots, heights) for curve in curves])


def inverse(curves: np.ndarray, times: np.ndarray, probs: Sequence[float]) -> np.ndarray:
    """The first time at which each subject's PCHIP curve is at or below each probability."""
    result = np.empty((len(curves), len(probs)))
    for row, curve in enumerate(curves):
        y, t = _anchored(curve, times)
        spline = PchipInterpolator(t, y)
        for column, p in enumerate(probs):
            if p >= y[0]:
                result[row, column] = 0
            elif p >= y[-1]:
                result[row, column] = spline.solve(p, extrapolate=False)[0]
            else:
                result[row, column] = t[-1] * (1 - p) / (1 - y[-1]) if y[-1] < 1 else np.inf
    return result
