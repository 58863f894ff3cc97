"""A link's normalised volatility and variance, as Hermite series in the standardised exponent.

The exponent y = eta Y(t) is Gaussian, and its *score* is y over its standard deviation. In such a
series a conditional mean only shrinks each term, and the mean of a product is a power series in the
correlation (Mehler's formula). That is what the averaged scheme and the VIX need of a link.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev, hermite_e

from roughpricer import _checks as check
from roughpricer._arrays import Floats, Reals
from roughpricer.model.links import Link, link_text


def normal_masses(scores: Floats) -> Floats:
    """Return the trapezoid rule's weights for the mean of a function of a standard normal."""
    densities: Floats = np.exp(-(scores**2) / 2)
    return np.asarray(densities / densities.sum())


#: The length of a series. A steeper link needs more terms, and each costs time in every plan.
TERMS = 48
#: The quadrature's nodes. They span the zeros of the last polynomial, which reach about 12.6.
_SCORES = np.linspace(-13, 13, 521)
_MASSES = normal_masses(_SCORES)
#: A variance with more than this share beyond this score is infinite, or as good as.
_FAR_SHARE, _FAR_SCORE = 0.01, 8.0
#: A series' terms are smooth in y's standard deviation, so Chebyshev interpolation is accurate.
_POINTS = chebyshev.chebpts1(32)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, len(_POINTS) - 1))


def polynomials(scores: Floats, terms: int = TERMS) -> Floats:
    """Return the orthonormal Hermite polynomials, with a row for each."""
    norms = np.sqrt([float(math.factorial(term)) for term in range(terms)])
    return np.asarray((hermite_e.hermevander(scores, terms - 1) / norms).T)


_PROJECTION = (polynomials(_SCORES, TERMS + 1) * _MASSES).T


def powers(ratios: Reals, first: Floats | float = 1.0) -> Floats:
    """Return `first` times the first `TERMS` powers, from the 0th, along a new first axis."""
    result = np.empty((TERMS, *ratios.shape), ratios.dtype)
    result[0] = first
    for term in range(1, TERMS):
        np.multiply(result[term - 1], ratios, out=result[term])
        if term % 2 == 0:
            result[term] += 1e-20  # denormal numbers would be slow
    return result


def normalised_vols(link: Link, stds: Floats) -> Floats:
    """Return the link phi at `_SCORES`, scaled to a mean square of 1, for each std of y.

    It refuses a link that is not finite, or whose mean square lies too far in the tails.
    """
    y = stds[:, None] * _SCORES
    with np.errstate(all="ignore"):
        vols = link(y, stds[:, None] ** 2)
        squares = vols**2 * _MASSES
        means = squares.sum(axis=1)
    name = link_text(link, "g")
    if not np.isfinite(vols).all():
        place = min(y[~np.isfinite(vols)], key=abs)
        raise check.InputError(
            f"the link ({name}) is not finite at y = {place:.4g}; it must be, for every y"
        )
    if not (squares[:, np.abs(_SCORES) > _FAR_SCORE].sum(axis=1) < _FAR_SHARE * means).all():
        raise check.InputError(
            f"the mean square of the link ({name}) is 0 or not finite, or lies too far in the "
            f"tails, where y has a standard deviation of up to {stds.max():.3g}; use a link that "
            "grows more slowly, or a smaller eta"
        )
    return np.asarray(vols / np.sqrt(means)[:, None])


def matching_lognormal_std(link: Link, std: float) -> float:
    """Return the std of log v for a lognormal v with the same two moments as this link gives."""
    (vols,) = normalised_vols(link, np.array([max(std, 1e-6)]))
    return float(np.sqrt(np.log(max(vols**4 @ _MASSES, 1))))


class Expansion:
    """A link's Hermite series, at any standard deviation of y up to `largest`.

    It holds the series of the variance and of the vol, and those of their derivatives in y. Each
    term is interpolated in the standard deviation by Chebyshev polynomials.
    """

    def __init__(self, link: Link, largest: float) -> None:
        self._largest = max(largest, 1e-4)
        stds = self._largest * (_POINTS + 1) / 2
        vols = normalised_vols(link, stds)
        series = np.array([vols**2, vols]) @ _PROJECTION
        slopes = series[..., 1:] * np.sqrt(np.arange(1, TERMS + 1)) / stds[:, None]
        self._series = (_TO_SERIES @ np.array([series[..., :-1], slopes])).swapaxes(-1, -2)

    @property
    def slope_series(self) -> Floats:
        """The Chebyshev coefficients of the derivatives' series: (2, terms, degrees)."""
        return np.asarray(self._series[1])

    def basis(self, stds: Reals) -> Floats:
        """Return the Chebyshev polynomials at these standard deviations, along a new last axis."""
        return chebyshev.chebvander(np.minimum(2 * stds / self._largest - 1, 1), len(_POINTS) - 1)

    def both(self, stds: Floats) -> Floats:
        """Return the `values` and the `slopes`, with shape (..., 2, 2, terms)."""
        return np.tensordot(self.basis(stds), self._series, (-1, -1))

    def values(self, stds: Floats) -> Floats:
        """Return the series of the variance and of the vol, with shape (2, terms, ...)."""
        return np.tensordot(self._series[0], self.basis(stds), (-1, -1))

    def slopes(self, stds: Floats) -> Floats:
        """Return the series of the variance's and the vol's derivatives in y, in the same shape."""
        return np.tensordot(self.slope_series, self.basis(stds), (-1, -1))
