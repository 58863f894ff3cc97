"""The model's vols at the quotes, on common random numbers: the smooth function that is fitted."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from roughpricer._arrays import Flags, Floats, Ints
from roughpricer.calibration.anchors import Anchors, padded
from roughpricer.calibration.parameters import Parameters
from roughpricer.calibration.targets import Target
from roughpricer.calibration.vix import VixValues
from roughpricer.engine.runner import Runner
from roughpricer.model import wings
from roughpricer.model.curve import piece_overlaps
from roughpricer.model.dynamics import Scenario
from roughpricer.schemes.averaged.levels import averaged_levels
from roughpricer.smiles.bumped_vols import scenario_vols

#: The Jacobian's step. It is well above float32's rounding, and small against the curvature.
_BUMP = 2e-3
#: A smile's sensitivity to xi(t) is taken as a polynomial in t with this many terms.
_CURVE_TERMS = 2
#: The sizes of the small run of all expiries, which the anchors correct.
_SMALL_STEPS = 32
_SMALL_SAMPLES = 2**11


class Resolution(NamedTuple):
    """The sizes of one evaluation."""

    steps: int
    samples: int
    nodes: int  # the strikes that are priced at each expiry; splines join them
    reach: float  # how far out the nodes go, in Black's d1


class ModelVols:
    """The model's vols at the quotes, and their Jacobian, as functions of the fit's unknowns.

    All expiries are priced in one simulation of the averaged scheme, at a few strikes each.
    """

    def __init__(
        self,
        runner: Runner,
        targets: list[Target],
        parameters: Parameters,
        sizes: Resolution,
        vix: VixValues | None = None,
    ) -> None:
        self._runner = runner
        self._parameters = parameters
        self.sizes = sizes
        nodes = [target.nodes(sizes.nodes, sizes.reach) for target in targets]
        self._nodes = padded(nodes, sizes.nodes)
        self._splines = [
            target.interpolate(row, np.eye(len(row), sizes.nodes))
            for target, row in zip(targets, nodes, strict=True)
        ]
        self._maturities = [target.maturity for target in targets]
        edges = np.outer(self._maturities, np.linspace(0, 1, sizes.steps + 1))
        self._overlaps = np.array([piece_overlaps(parameters.knots, row) for row in edges])

        self._vix = vix
        self._anchors = Anchors(targets, self._nodes)
        #: The values at which the anchors were last priced, and the factors that they gave.
        self._correction: tuple[Floats, Floats] | None = None
        self._small = Resolution(
            min(sizes.steps, _SMALL_STEPS), min(sizes.samples, _SMALL_SAMPLES), 0, 0
        )

    def vols(self, values: Floats) -> Floats:
        """Return the vol at each quote, and then any VIX rows."""
        return np.append(self._index_vols(values), self._vix.values(values) if self._vix else [])

    def _index_vols(self, values: Floats) -> Floats:
        """Return the vol at each quote of the index.

        With many expiries, only the anchors get the full sizes, and they correct a small run of
        all. Their correction is kept for as long as the model stays near the one that gave it.
        """
        rows = self._anchors.rows
        every = np.arange(len(self._nodes))
        if len(rows) == len(every) or self._small[:2] == self.sizes[:2]:
            return self._at_quotes(self._at_nodes(values, every, self.sizes))
        of_all = partial(self._at_nodes, values, every, self._small)
        if self._correction and self._parameters.are_near(values, self._correction[0]):
            small = of_all()
        else:
            full, small = self._runner.both(
                partial(self._at_nodes, values, rows, self.sizes), of_all
            )
            self._correction = values, self._anchors.factors(small, full)
        return self._at_quotes(small * self._correction[1])

    def jacobian(self, values: Floats, wanted: Flags) -> Floats:
        """Return the derivatives in the wanted entries, with a row for each quote.

        Whatever its pieces, the curve costs two bumps: a level and a tilt, for each expiry apart.
        """
        rows = self._anchors.rows
        shapes = self._parameters.shapes
        base = self._scenarios(values, rows, self.sizes.steps)
        bumps = self._parameters.bumps(values, wanted, _BUMP)
        steps = [step for step, _ in bumps]
        surfaces = [[replace(s, model=other) for s in base] for _, other in bumps]
        tilts = np.polynomial.legendre.legvander(
            np.linspace(-1, 1, self.sizes.steps), _CURVE_TERMS - 1
        )
        for tilt in tilts.T if wanted[-1] else ():
            surfaces.append(
                [replace(s, cell_variances=s.cell_variances * (1 + _BUMP * tilt)) for s in base]
            )
        unbumped, *others = self._priced([base, *surfaces], rows, self.sizes)
        changes = self._anchors.interpolated(np.stack(others, axis=-1) - unbumped[..., None])
        columns = [changes[..., : len(steps)] / steps]
        if wanted[-1]:
            gram = np.einsum("ec,ci,cj->eij", self._overlaps @ values[shapes:], tilts, tilts)
            terms = np.linalg.solve(gram, changes[..., len(steps) :].mT / _BUMP)
            columns.append(terms.mT @ (tilts.T @ self._overlaps))
        index = self._at_quotes(np.concatenate(columns, axis=-1))
        return np.vstack([index, self._vix.jacobian(values, wanted)]) if self._vix else index

    def _scenarios(self, values: Floats, rows: Ints, steps: int) -> list[Scenario]:
        model = self._parameters.dynamics(values)
        cells = self._overlaps[rows] @ values[self._parameters.shapes :]
        if steps != self.sizes.steps:
            return [model.up_to(self._maturities[row], steps) for row in rows]
        return [
            Scenario(model, self._maturities[row], part)
            for row, part in zip(rows, cells, strict=True)
        ]

    def _at_nodes(self, values: Floats, rows: Ints, sizes: Resolution) -> Floats:
        return np.asarray(
            self._priced([self._scenarios(values, rows, sizes.steps)], rows, sizes)[0]
        )

    def _priced(self, surfaces: list[list[Scenario]], rows: Ints, sizes: Resolution) -> Floats:
        """Return vols with shape (surfaces, rows, nodes)."""
        scenarios = [scenario for surface in surfaces for scenario in surface]
        nodes = self._nodes[rows]
        levels = averaged_levels(sizes.steps, count=2)
        strikes = np.tile(nodes, (len(surfaces), 1))
        vols = scenario_vols(self._runner, scenarios, strikes, lambda _: levels, sizes.samples)
        # Far from the optimum a node may have no vol. Filling it in keeps the search alive.
        missing = np.tile(np.isnan(vols).reshape(-1, *nodes.shape).any(axis=0), (len(surfaces), 1))
        vols[missing] = np.nan
        for at in np.flatnonzero(missing.any(axis=1)):
            vols[at] = wings.filled(strikes[at], vols[at], scenarios[at].mean_vol)
        return vols.reshape(-1, *nodes.shape)

    def _at_quotes(self, at_nodes: Floats) -> Floats:
        """Interpolate values at each expiry's nodes to its quotes, and join the expiries."""
        return np.concatenate([s @ row for s, row in zip(self._splines, at_nodes, strict=True)])
