"""A small, coarse simulation on common random numbers: the smooth function that SciPy sees."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.calibration.parameters import SHAPE_NAMES, Parameters
from roughpricer.calibration.targets import Target
from roughpricer.model.black import implied_vols
from roughpricer.montecarlo.blocks import Runner
from roughpricer.montecarlo.euler_planning import grid
from roughpricer.montecarlo.extrapolation import extrapolated_levels
from roughpricer.montecarlo.options import OptionTally
from roughpricer.montecarlo.scenario import Scenario
from roughpricer.montecarlo.settings import MonteCarlo
from roughpricer.schemes.kernels import volterra_kernel

_STEPS, _NODES = 64, 7
#: Nodes stay this near the money, in Black's d1, where a small sample still resolves them.
REACH = 2.8
#: Samples times expiries in one evaluation, and the bounds on the samples.
_WORK, _LEAST_SAMPLES, _MOST_SAMPLES = 2**17, 2**12, 2**14
#: Well above float32's noise, and small against the curvature.
_BUMP = 2e-3
#: A smile's sensitivity to xi(t) is taken as a polynomial in t with this many terms.
_CURVE_TERMS = 2
_LOWEST_VOL = 1e-3


class Surrogate:
    """Model vols at the quotes, and their Jacobian in the parameters."""

    def __init__(self, targets: list[Target], parameters: Parameters, engine: MonteCarlo) -> None:
        # It is too small to be worth sending to a cluster.
        self._runner = Runner(replace(engine, executor=None, estimator="controlled"))
        self._targets, self._parameters = targets, parameters
        self._samples = range(min(max(_WORK // len(targets), _LEAST_SAMPLES), _MOST_SAMPLES))
        nodes = [target.nodes(_NODES, REACH) for target in targets]
        self._nodes = np.array([np.pad(row, (0, _NODES - len(row)), "edge") for row in nodes])
        self._splines = [
            target.interpolate(row, np.eye(len(row), _NODES))
            for target, row in zip(targets, nodes, strict=True)
        ]
        self._maturities = np.array([target.maturity for target in targets])
        starts = np.concatenate([[0.0], parameters.knots[:-1]])
        ends = np.concatenate([parameters.knots[:-1], [np.inf]])
        #: The time that each cell spends in each piece of the curve: (expiries, cells, pieces).
        self._overlaps = np.array(
            [
                np.diff(np.clip(grid(time, _STEPS)[:, None], starts, ends), axis=0)
                for time in self._maturities
            ]
        )
        # SciPy returns to the point it has just tried, and a round starts where the last ended.
        self._base = lru_cache(2)(lambda values: self._at_nodes(np.array(values)))
        self._jacobian = lru_cache(1)(self._node_jacobian)

    def vols(self, values: Floats) -> Floats:
        """Return the vol at each quote."""
        return self._at_quotes(self._base(tuple(values)))

    def jacobian(self, values: Floats) -> Floats:
        """Return the derivatives in the free parameters, with a row for each quote."""
        return self._at_quotes(self._jacobian(tuple(values), tuple(self._parameters.free)))

    def _node_jacobian(self, point: tuple[float, ...], free: tuple[bool, ...]) -> Floats:
        parameters, values, base = self._parameters, np.array(point), self._base(point)
        columns = []
        for at in np.flatnonzero(free[: len(SHAPE_NAMES)]):
            step = _BUMP if values[at] + _BUMP <= parameters.upper[at] else -_BUMP
            bumped = self._at_nodes(values + step * (np.arange(len(values)) == at))
            columns.append((bumped - base)[..., None] / step)
        if free[-1]:
            columns.append(self._curve_jacobian(values, base))
        return np.concatenate(columns, axis=-1)

    def _curve_jacobian(self, values: Floats, base: Floats) -> Floats:
        """Bump each expiry's own copy of the curve by a level and a tilt, whatever the pieces."""
        shapes = np.polynomial.legendre.legvander(np.linspace(-1, 1, _STEPS), _CURVE_TERMS - 1)
        responses = [
            (self._at_nodes(values, 1 + _BUMP * shape) - base) / _BUMP for shape in shapes.T
        ]
        cells = self._overlaps @ values[len(SHAPE_NAMES) :]
        gram = np.einsum("ec,ci,cj->eij", cells, shapes, shapes)
        terms = np.linalg.solve(gram, np.stack(responses, axis=1))
        return np.asarray(terms.transpose(0, 2, 1) @ (shapes.T @ self._overlaps))

    def _at_nodes(self, values: Floats, scales: Floats | float = 1.0) -> Floats:
        hurst, eta, rho = values[: len(SHAPE_NAMES)].tolist()
        cells = self._overlaps @ values[len(SHAPE_NAMES) :] * scales
        kernel, levels = volterra_kernel(hurst), extrapolated_levels(hurst)
        scenarios = [
            Scenario(kernel, eta, rho, *pair) for pair in zip(self._maturities, cells, strict=True)
        ]
        tally = OptionTally(self._runner, scenarios, self._nodes, replace(levels, strides=(1, 2)))
        prices = np.array(
            [found.means[:-1] for found in tally.extend(scenarios, len(self._samples))]
        )
        by_level = implied_vols(prices, self._nodes[..., None], self._maturities[:, None, None])
        vols = np.maximum(by_level @ levels.weights[:2], _LOWEST_VOL)
        # Far from the optimum a node may have no vol. Its neighbours' keep the search alive.
        for at in np.flatnonzero(np.isnan(vols).any(axis=1)):
            known, level = np.isfinite(vols[at]), np.sqrt(cells[at].sum() / self._maturities[at])
            vols[at] = (
                np.interp(self._nodes[at], self._nodes[at, known], vols[at, known])
                if known.any()
                else level
            )
        return np.asarray(vols)

    def _at_quotes(self, at_nodes: Floats) -> Floats:
        return np.concatenate([s @ row for s, row in zip(self._splines, at_nodes, strict=True)])
