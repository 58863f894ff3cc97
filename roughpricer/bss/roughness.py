"""The change-of-frequency estimator of the roughness index, to check a simulated or real series."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from roughpricer import _checks as check
from roughpricer._arrays import Floats

#: A second difference at lag 2 takes five points, and the first point is left out.
_LEAST_POINTS = 6
#: Second differences under this share of the series' size are only rounding.
_ROUNDING = 1e-14


def _checked_series(values: ArrayLike) -> Floats:
    try:
        series = np.asarray(values)
    except ValueError:
        series = np.array([None])
    if series.dtype.kind not in "iuf" or series.ndim not in (1, 2):
        raise check.InputTypeError(
            f"values must be a series of numbers, or one in each row, got {check.shown(values)}"
        )
    if series.shape[-1] < _LEAST_POINTS:
        raise check.InputError(
            f"values must hold at least {_LEAST_POINTS} points a series, got {series.shape[-1]}; "
            "each series is a row"
        )
    if not np.isfinite(series).all():
        index = np.argwhere(~np.isfinite(series))[0].tolist()
        raise check.InputError(
            f"values{index} is {series[tuple(index)]}; the estimator needs finite, equally spaced "
            "values, so use a stretch with no gap"
        )
    return series.astype(np.float64, copy=False)


def estimate_roughness(values: ArrayLike) -> Any:
    """Estimate the roughness index alpha by the change-of-frequency method.

    With V(k) the sum of squared second differences at lag k, it is ``log2(V(2) / V(1)) / 2 - 1/2``.
    See section 3.2 of Bennedsen, Lunde and Pakkanen, arXiv 1507.03004.

    Parameters
    ----------
    values : array_like
        An equally spaced series of at least 6 points, or one such series in each row.

    Returns
    -------
    float or ndarray
        One estimate for each series. The Hurst exponent is this plus 1/2.

    Examples
    --------
    >>> brownian = np.random.default_rng(0).standard_normal(100_000).cumsum()
    >>> bool(abs(estimate_roughness(brownian)) < 0.02)
    True
    """
    series = _checked_series(values)[..., 1:]  # the paper's sums leave out the first point
    size = np.maximum(np.abs(series).max(axis=-1, keepdims=True), 1e-300)
    variations = []
    for lag in (1, 2):
        differences = series[..., 2 * lag :] - 2 * series[..., lag:-lag] + series[..., : -2 * lag]
        differences /= size
        if (flat := np.abs(differences).max(axis=-1) < _ROUNDING).any():
            name = "values" if series.ndim == 1 else f"values[{flat.argmax()}]"
            raise check.InputError(
                f"{name} is constant or a straight line at lag {lag}, so it has no roughness; "
                "give a series that varies"
            )
        variations.append(np.vecdot(differences, differences))
    return (np.log2(variations[1] / variations[0]) / 2 - 0.5)[()]
