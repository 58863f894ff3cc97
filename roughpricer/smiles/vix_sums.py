"""The VIX at one date, simulated exactly in time, and the sums that price options on it.

VIX**2 is the mean of the forward variance over a window, which a Gauss-Legendre quadrature takes.
The forward variances at its nodes are jointly lognormal, so there is no time step. Their geometric
mean is lognormal itself, so options on this *geometric VIX* have Black prices. They are the control
variates, as in Kemna and Vorst's method for Asian options (1990).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Array, Floats
from roughpricer.engine.settings import MonteCarlo, paths_per_sample
from roughpricer.model import black
from roughpricer.model.curve import Curve, ForwardVariance, variance_at
from roughpricer.model.dynamics import Dynamics
from roughpricer.model.kernels import graded_rule
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.numerics.stream import Component, Stream
from roughpricer.numerics.tape.program import Program
from roughpricer.schemes.blocks import Block, Formula
from roughpricer.schemes.device import Backend
from roughpricer.schemes.model_paths import mirrored
from roughpricer.statistics.moments import Layout, Moments, block_moments
from roughpricer.statistics.regression import Estimate, regress_samples, stacked

#: The quadrature's times after the maturity, and their shares of the window.
Window = tuple[Floats, Floats]

#: The edges of the quadrature's panels, as shares of the window. They shrink towards its start,
#: where the kernel is singular.
_EDGES = np.concatenate([[0.0], 4.0 ** np.arange(-7, 0), [0.6, 1.0]])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
#: Principal components that carry less than this share of the variance are left out.
_NEGLIGIBLE = 1e-8


def window_nodes(xi: Curve, maturity: float, window: float) -> Window:
    """Return the nodes of a window, with panels that end on the curve's knots."""
    knots = np.array(xi.times if isinstance(xi, ForwardVariance) else ()) - maturity
    edges = np.union1d(window * _EDGES, knots[(knots > 0) & (knots < window)])
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (_NODES + 1)).ravel(), (half * _WEIGHTS).ravel() / window


def node_loadings(model: Dynamics, maturity: float, offsets: Floats, weights: Floats) -> Floats:
    """Return the loadings of the nodes' log forward variances on independent standard normals.

    The normals are principal components, with the largest first. The shape is (nodes, normals).
    """
    lags, widths = graded_rule(np.log(min(offsets[0], maturity)) - 25, np.log(maturity))
    kernel = model.kernel(offsets[:, None] + lags) * np.sqrt(2 * model.hurst * widths)
    covariance = np.vecdot(kernel[:, None], kernel)
    roots = np.sqrt(weights)
    sizes, factors = (
        part[..., ::-1] for part in np.linalg.eigh(covariance * np.outer(roots, roots))
    )
    kept = sizes > _NEGLIGIBLE * sizes.sum()
    loadings = (covariance * roots) @ factors[:, kept] / np.sqrt(sizes[kept])
    return np.asarray(loadings * np.copysign(model.eta, loadings[0]))  # or signs would jump with H


@dataclass(frozen=True, eq=False)
class Vix:
    """The VIX at one date, as a function of independent standard normals z.

    VIX**2 is ``level**2 * sum(weights * exp(loadings @ z - variances / 2))``, where the sum is over
    the nodes, and `variances` are those of ``loadings @ z``.
    """

    level: float
    weights: Floats
    loadings: Floats
    stream: Stream
    paths_per_sample: int

    @classmethod
    def of(cls, model: Dynamics, maturity: float, window: float, engine: MonteCarlo) -> Self:
        """Lay out the quadrature, and factor the covariance at its nodes."""
        offsets, shares = window_nodes(model.xi, maturity, window)
        masses = shares * variance_at(model.xi, maturity + offsets)
        weights = masses / check.positive("the mean of xi over the window", masses.sum())

        loadings = node_loadings(model, maturity, offsets, weights)
        stream = Stream(engine.seed, engine.dtype)
        return cls(float(masses.sum() ** 0.5), weights, loadings, stream, paths_per_sample(engine))

    @property
    def log_std(self) -> float:
        """The standard deviation of the log of the geometric VIX, which is close to the VIX's."""
        return float(np.linalg.norm(self.weights @ self.loadings)) / 2

    def _normals(self, block: Block) -> Array:
        """Return the factors of each path."""
        count = self.loadings.shape[1]

        def fetch(block: Block) -> Array:
            normals = block.backend.normals(self.stream, block.samples, Component.DRIVER, count).mT
            return mirrored(block.arrays, normals) if block.paths_per_sample == 2 else normals

        return block.arrays.widened(block.read(fetch, count, self.stream.dtype))

    def _levels(self, arrays: ArrayLibrary, normals: Array) -> tuple[Array, Array]:
        """Return VIX / level, and the geometric VIX over its mean."""
        xp = arrays.xp
        scaled = self.weights * np.exp(-(self.loadings**2).sum(axis=1) / 2)
        squares = arrays.weighted(scaled[None], xp.exp(arrays.weighted(self.loadings, normals)))
        logs = arrays.weighted((self.weights @ self.loadings / 2)[None], normals)
        return xp.sqrt(squares), xp.exp(logs - self.log_std**2 / 2)

    def _tilted_means(self, log_strikes: Floats, signs: Floats) -> Floats:
        """Return the mean of ``VIX**2 / G`` over the paths on which G is in the money, by strike.

        G is the geometric VIX. To first order in their gap, the VIX is ``(VIX**2 / G + G) / 2``, so
        this ratio is a close control variate. Its mean follows from a change of measure.
        """
        shifts = self.loadings @ (self.weights @ self.loadings) / 2 - self.log_std**2
        chances = black.digital(shifts, log_strikes[:, None], self.log_std, signs[:, None])
        return np.asarray(chances @ (self.weights * np.exp(-shifts)))

    def _twin_means(self, log_strikes: Floats, signs: Floats) -> tuple[Floats, Floats]:
        """Return the means of each option's three controls, by column, and the options' deltas.

        The controls are the same option on the geometric VIX, its digital, and `_tilted_means`'
        ratio.
        """
        std = self.log_std
        means = (
            black.black(0.0, log_strikes, std, signs),
            black.digital(0.0, log_strikes, std, signs),
            self._tilted_means(log_strikes, signs),
        )
        return np.column_stack(means), signs * black.digital(std**2, log_strikes, std, signs)

    def _regressors(self, vix: Array, geometric: Array) -> list[Array]:
        """Return 1, and the controls that serve the future and every option."""
        if self.paths_per_sample == 1:
            return [0 * vix + 1]
        mean = float(self._tilted_means(np.array([-np.inf]), np.ones(1))[0])
        return [0 * vix + 1, geometric - 1, vix * vix / geometric / mean - 1]

    def future_variables(self, block: Block) -> list[Array]:
        """Return the regressors and the payoff that estimate the future, in units of `level`."""
        vix, geometric = self._levels(block.arrays, self._normals(block))
        return [*self._regressors(vix, geometric), vix, vix]

    def option_variables(self, future: float, log_strikes: Floats, block: Block) -> list[Array]:
        """Return the regressors and payoffs of out-of-the-money options, per unit of the future.

        Each option is delta-hedged with the future, so an error in that does not reach its vol.
        """
        arrays = block.arrays
        xp = block.arrays.xp
        signs = black.otm_sign(log_strikes)
        means, deltas = self._twin_means(log_strikes, signs)
        vix, geometric = self._levels(arrays, self._normals(block))
        strike, sign, delta, ones = (
            arrays.column(terms, vix) for terms in (np.exp(log_strikes), signs, deltas, signs**2)
        )
        regressors = [ones * row for row in self._regressors(vix, geometric)]
        if self.paths_per_sample == 2:
            twins = xp.maximum(sign * (geometric - strike), 0.0)
            beyond = xp.astype(twins > 0, xp.float64)
            own = zip((twins, beyond, beyond * (vix * vix / geometric)), means.T, strict=True)
            regressors += [rows - arrays.column(mean, vix) for rows, mean in own]
        vix = vix * (self.level / future)
        payoffs = xp.maximum(sign * (vix - strike), 0.0)
        return [*regressors, payoffs - delta * (vix - 1), payoffs]


class VixSums:
    """The job that turns samples into moments, for each row of some variables. It can be pickled.

    The last two variables are the payoff to estimate, and the unhedged payoff. That one tells how
    many paths carry the estimate.
    """

    def __init__(self, vix: Vix, variables: Callable[[Block], list[Array]]) -> None:
        self._plan = Block(paths_per_sample=vix.paths_per_sample)
        self._formula = Formula(variables, averages=True)
        (program,) = self.programs()
        self._rows = program.rows
        self._variables = len(program.results)
        self._layout = Layout(self._variables - 2)
        self._sample_bytes = 40 * self._rows + 40 * len(vix.weights)

    def programs(self) -> list[Program]:
        """Return the one recorded program that is run on the samples."""
        return [self._formula.program(self._plan)]

    def __call__(self, backend: Backend, samples: range, block: int) -> Floats:
        """Return the flat moments of each block and each row."""
        arrays = backend.arrays
        xp = backend.arrays.xp

        def job(batch: range) -> Floats:
            rows = backend.empty((self._rows, len(batch)), "float64")
            self._formula(self._plan.on(backend, batch, {}), rows)
            by_row = xp.permute_dims(xp.reshape(rows, (self._variables, -1, len(batch))), (1, 0, 2))
            return arrays.download(block_moments(arrays, by_row, self._layout, block))

        return backend.in_batches(job, samples, block, self._sample_bytes)

    def estimate(self, sums: Floats) -> Estimate:
        """Estimate the future or the options, from the sum of all blocks' moments."""
        both = stacked(regress_samples(Moments.of(sums, self._layout)))
        return replace(both[::2], support=both.support[1::2])
