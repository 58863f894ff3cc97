"""The VIX under a link. Each forward variance is a table in the part of y that is known by then."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from roughpricer._arrays import Array, Floats
from roughpricer._parallel import once
from roughpricer.engine.settings import MonteCarlo
from roughpricer.model.dynamics import Dynamics
from roughpricer.model.hermite import polynomials, powers
from roughpricer.numerics.lookup import MASSES, SCORES, SPACING, look_up, table_of
from roughpricer.numerics.stream import Component
from roughpricer.schemes.device import Backend
from roughpricer.smiles.vix_sums import Vix, window_nodes

_SYNTHESIS = table_of(polynomials(SCORES))
_FINE_SCORES = np.linspace(SCORES[0], SCORES[-1], 2**15)
_FINE_MASSES = np.exp(-(_FINE_SCORES**2) / 2) / np.exp(-(_FINE_SCORES**2) / 2).sum()
_LEAST_VARIANCE = 1e-8


def variance_tables(model: Dynamics, times: Floats, known: Floats) -> Floats:
    """Return the mean of v / xi at each time, given a part of y that has a `known` deviation."""
    deviations = model.eta * np.sqrt(2 * model.hurst * model.kernel._variances(times))
    series = model.expansion(float(times.max())).values(deviations)[0]
    tables = (series * powers(known / np.maximum(deviations, 1e-300))).mT @ _SYNTHESIS
    return np.asarray(tables / (tables @ MASSES)[..., None])


def place_loadings(loadings: Floats) -> Floats:
    """Scale each node's loadings, so that they give a place in its table."""
    return np.asarray(
        loadings / (SPACING * np.linalg.norm(loadings, axis=1, keepdims=True) + 1e-300)
    )


@dataclass(frozen=True, eq=False)
class LinkedVix(Vix):
    """In the geometric VIX's place is a twin: the root of the mean of VIX**2, given one normal."""

    tables: Floats
    twin: Floats

    @classmethod
    def of(cls, model: Dynamics, maturity: float, window: float, engine: MonteCarlo) -> Self:
        """Add the tables."""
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
    def deviation(self) -> float:
        """The deviation of the log of the twin, which is close to the VIX's."""
        logs = np.log(self.twin)
        return float(np.sqrt((logs - logs @ MASSES) ** 2 @ MASSES))

    def _draw(self, backend: Backend, samples: range) -> tuple[Array, Array]:
        arrays, xp = backend.arrays, backend.arrays.xp
        drawn = backend.normals(self.stream, samples, Component.DRIVER, self.loadings.shape[1])
        normals = xp.stack(
            [sign * arrays.widened(drawn.mT) for sign in (1, -1)[: self.paths_per_sample]]
        )
        places = arrays.upload(place_loadings(self.loadings), "float64") @ normals
        (variances,) = look_up(arrays, self.tables[..., None], places)
        squares = xp.maximum(
            arrays.upload(self.weights[None], "float64") @ variances, _LEAST_VARIANCE
        )
        (twin,) = look_up(arrays, self.twin[None, :, None], normals[:, :1, :] / SPACING)
        return xp.sqrt(squares[:, 0, :]), twin[:, 0, :] / float(self.twin @ MASSES)

    def _beyond(self, log_strikes: Floats, signs: Floats) -> Floats:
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
        chances, deltas = beyond.sum(axis=1), signs * (beyond @ self._fine_twin)
        options = deltas - signs * np.exp(log_strikes) * chances
        return np.column_stack([options, chances, self._tilted_means(log_strikes, signs)]), deltas
