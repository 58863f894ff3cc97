"""The VIX under a link, where the forward variances are no longer lognormal.

The variance is a function of a Gaussian process y. At the VIX's date, a part of each later y is
known, and is normal. The forward variance is the mean of the link over the rest. That is a function
of one normal, so it is read from a table.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from roughpricer._arrays import Array, Floats
from roughpricer._parallel import once
from roughpricer.engine.settings import MonteCarlo
from roughpricer.model.dynamics import Dynamics
from roughpricer.model.hermite import normal_masses, powers
from roughpricer.model.links import Mixed
from roughpricer.numerics import sobol
from roughpricer.numerics.arrays import ArrayLibrary, host_arrays
from roughpricer.numerics.lookup import HERMITE_TABLES, MASSES, SCORES, SPACING, look_up_rows
from roughpricer.numerics.stream import Stream
from roughpricer.schemes.blocks import computed
from roughpricer.schemes.device import Backend
from roughpricer.smiles.vix_sums import Vix, Window, node_loadings, window_nodes

#: A grid of a standard normal for the controls' means. It is fine, as a digital jumps on it.
_FINE_SCORES = np.linspace(SCORES[0], SCORES[-1], 2**15)
_FINE_MASSES = normal_masses(_FINE_SCORES)
#: A floor on VIX**2, relative to its mean, as a truncated series may dip under 0.
_LEAST_VARIANCE = 1e-8
#: The principal components of the window's forward variances that `VixPoints` keeps.
_FACTORS = 6
#: The standard deviation that the first component is drawn with, so that far calls get points.
_WIDENING = 1.6


def variance_tables(model: Dynamics, times: Floats, known: Floats) -> Floats:
    """Return tables of the forward variance over xi, with a row for each time.

    A table's argument is the part of y that is already known, in units of its standard deviation
    `known`. Conditioning multiplies the link's n-th Hermite coefficient by ``(known / std)**n``,
    where std is that of all of y (Mehler's formula).
    """
    stds = model.eta * np.sqrt(2 * model.hurst * model.kernel._variances(times))
    series = model.expansion(float(times.max())).values(stds)[0]
    tables = (series * powers(known / np.maximum(stds, 1e-300))).mT @ HERMITE_TABLES
    return np.asarray(tables / (tables @ MASSES)[..., None])


def place_loadings(loadings: Floats) -> Floats:
    """Scale each node's loadings, so that they give a place in its table."""
    return np.asarray(
        loadings / (SPACING * np.linalg.norm(loadings, axis=1, keepdims=True) + 1e-300)
    )


def _variances(arrays: ArrayLibrary, tables: Floats, loadings: Floats, normals: Array) -> Array:
    """Return the forward variance over xi at each node of the window."""
    return look_up_rows(arrays, tables, arrays.weighted(place_loadings(loadings), normals))


class VixPoints:
    """Sobol points for the forward variances in the VIX's window, under any link or none.

    The first factor explains nearly all of the VIX. So it is importance sampled: drawn from a wider
    normal, and weighted by the likelihood ratio. Consecutive points belong to different
    scramblings, and each scrambling's `masses` add up to 1. Its `totals` are the sums before that,
    which weigh these points against a set that begins at another `first`.
    """

    def __init__(
        self, backend: Backend, seed: int, points: int, scramblings: int, first: int = 0
    ) -> None:
        self._backend = backend
        samples = range(sobol.SCRAMBLINGS * first, sobol.SCRAMBLINGS * (first + points))
        drawn = sobol.normals(host_arrays(), Stream(seed, "float64"), np.arange(_FACTORS), samples)
        self._normals = (
            drawn.reshape(_FACTORS, points, -1)[..., :scramblings].reshape(_FACTORS, -1).copy()
        )
        self._normals[0] *= _WIDENING
        masses = np.exp(self._normals[0] ** 2 * (_WIDENING**-2 - 1) / 2).reshape(points, -1)
        self.totals = masses.sum(axis=0)
        self.masses = (masses / self.totals).ravel()

    def mean_variances(
        self, model: Dynamics, maturity: float, window: Window, weights: Floats
    ) -> Floats:
        """Return weighted sums, over a window's nodes, of the forward variance over xi."""
        offsets, shares = window
        loadings = node_loadings(model, maturity, offsets, shares)[:, :_FACTORS]
        linked = model if model.link else model.with_("link", Mixed(1, 1))
        tables = variance_tables(linked, maturity + offsets, np.linalg.norm(loadings, axis=1))

        def sums(arrays: ArrayLibrary, normals: Array) -> list[Array]:
            return [arrays.weighted(weights, _variances(arrays, tables, loadings, normals))]

        return computed(self._backend, sums, self._normals[: loadings.shape[1]])


@dataclass(frozen=True, eq=False)
class LinkedVix(Vix):
    """The VIX under a link.

    Its control variate, the *twin*, is the root of the mean of VIX**2 given the first factor alone.
    That takes the place of the geometric VIX, and its options are one-dimensional integrals.
    """

    tables: Floats
    twin: Floats

    @classmethod
    def of(cls, model: Dynamics, maturity: float, window: float, engine: MonteCarlo) -> Self:
        """Lay out the quadrature, and tabulate the forward variances and the twin."""
        plain = Vix.of(model, maturity, window, engine)
        times = maturity + window_nodes(model.xi, maturity, window)[0]
        tables, given_one = (
            variance_tables(model, times, known)
            for known in (np.linalg.norm(plain.loadings, axis=1), plain.loadings[:, 0])
        )
        twin = np.sqrt(np.maximum(plain.weights @ given_one, _LEAST_VARIANCE))
        return cls(**vars(plain), tables=tables, twin=twin)

    @once
    def _fine_twin(self) -> Floats:
        return np.interp(_FINE_SCORES, SCORES, self.twin) / (self.twin @ MASSES)

    @property
    def log_std(self) -> float:
        """The standard deviation of the log of the twin, which is close to the VIX's."""
        logs = np.log(self.twin)
        return float(np.sqrt((logs - logs @ MASSES) ** 2 @ MASSES))

    def _levels(self, arrays: ArrayLibrary, normals: Array) -> tuple[Array, Array]:
        variances = _variances(arrays, self.tables, self.loadings, normals)
        squares = arrays.weighted(self.weights[None], variances)
        twin = look_up_rows(arrays, self.twin[None], normals[:1, :] / SPACING)
        vix = arrays.xp.sqrt(arrays.xp.maximum(squares, _LEAST_VARIANCE))
        return vix, twin / float(self.twin @ MASSES)

    def _beyond(self, log_strikes: Floats, signs: Floats) -> Floats:
        """Return the mass of each fine score at which the twin is in the money, by strike."""
        return np.array(
            [
                _FINE_MASSES * (sign * (self._fine_twin - np.exp(log)) > 0)
                for log, sign in zip(log_strikes, signs, strict=True)
            ]
        )

    def _tilted_means(self, log_strikes: Floats, signs: Floats) -> Floats:
        squares = np.interp(_FINE_SCORES, SCORES, self.twin**2)
        return np.asarray(self._beyond(log_strikes, signs) @ (squares / self._fine_twin))

    def _twin_means(self, log_strikes: Floats, signs: Floats) -> tuple[Floats, Floats]:
        beyond = self._beyond(log_strikes, signs)
        chances = beyond.sum(axis=1)
        deltas = signs * (beyond @ self._fine_twin)
        options = deltas - signs * np.exp(log_strikes) * chances
        return np.column_stack([options, chances, self._tilted_means(log_strikes, signs)]), deltas
