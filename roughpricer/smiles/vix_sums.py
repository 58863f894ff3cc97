"""The VIX at one date, simulated exactly in time, and the sums that price options on it.

The forward variances over the window are jointly lognormal, so there is no time step. The VIX is
the root of their mean, which a quadrature takes. Their geometric mean is lognormal itself.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Array, Floats
from roughpricer.engine.settings import MonteCarlo, paths_per_sample
from roughpricer.model import black
from roughpricer.model.curve import Curve, ForwardVariance, variance_at
from roughpricer.model.dynamics import Dynamics
from roughpricer.model.kernels import graded_rule
from roughpricer.numerics.stream import Component, Stream
from roughpricer.schemes.device import Backend
from roughpricer.statistics.moments import Regression, joined_moments, split_moments
from roughpricer.statistics.regression import Estimate, regress_samples, stacked

#: Panels shrink towards the window's start, where the kernel is singular.
_EDGES = np.concatenate([[0.0], 4.0 ** np.arange(-7, 0), [0.6, 1.0]])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
#: Factors that carry less than this share of the variance are left out.
_NEGLIGIBLE = 1e-8


def window_nodes(xi: Curve, maturity: float, window: float) -> tuple[Floats, Floats]:
    """Return the quadrature's times after the maturity, and their shares of the window."""
    knots = np.array(xi.times if isinstance(xi, ForwardVariance) else ()) - maturity
    edges = np.union1d(window * _EDGES, knots[(knots > 0) & (knots < window)])
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (_NODES + 1)).ravel(), (half * _WEIGHTS).ravel() / window


def node_loadings(model: Dynamics, maturity: float, offsets: Floats, weights: Floats) -> Floats:
    """Return what each independent normal adds to the part of y that is known at the maturity."""
    lags, widths = graded_rule(np.log(min(offsets[0], maturity)) - 25, np.log(maturity))
    kernel = model.kernel(offsets[:, None] + lags) * np.sqrt(2 * model.hurst * widths)
    covariance, roots = np.vecdot(kernel[:, None], kernel), np.sqrt(weights)
    sizes, factors = (
        part[..., ::-1] for part in np.linalg.eigh(covariance * np.outer(roots, roots))
    )
    kept = sizes > _NEGLIGIBLE * sizes.sum()
    loadings = (covariance * roots) @ factors[:, kept] / np.sqrt(sizes[kept])
    return np.asarray(loadings * np.copysign(model.eta, loadings[0]))  # or signs would jump with H


@dataclass(frozen=True, eq=False)
class Vix:
    """VIX**2 is ``level**2 * sum(weights * exp(loadings @ z - variances / 2))``."""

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
    def deviation(self) -> float:
        """The deviation of the log of the geometric VIX, which is close to the VIX's."""
        return float(np.linalg.norm(self.weights @ self.loadings)) / 2

    def _draw(self, backend: Backend, samples: range) -> tuple[Array, Array]:
        """Return VIX / level and the geometric VIX over its mean, with shape (pair, samples)."""
        arrays, xp = backend.arrays, backend.arrays.xp
        normals = backend.normals(self.stream, samples, Component.DRIVER, self.loadings.shape[1])
        exponents = arrays.upload(self.loadings, "float64") @ arrays.widened(normals.mT)
        scaled = self.weights * np.exp(-(self.loadings**2).sum(axis=1) / 2)
        means, halves = (arrays.upload(row[None], "float64") for row in (scaled, self.weights / 2))
        powers, logs = xp.exp(exponents), halves @ exponents
        squares = xp.concat(
            [means @ side for side in (powers, 1 / powers)[: self.paths_per_sample]]
        )
        return xp.sqrt(squares), xp.exp(
            xp.concat([logs, -logs][: self.paths_per_sample]) - self.deviation**2 / 2
        )

    def _tilted_means(self, log_strikes: Floats, signs: Floats) -> Floats:
        """Return the mean of VIX**2 over the geometric VIX, where that is beyond each strike.

        The VIX is that ratio and the geometric VIX averaged, to first order in their gap.
        """
        shifts = self.loadings @ (self.weights @ self.loadings) / 2 - self.deviation**2
        chances = black.digital(shifts, log_strikes[:, None], self.deviation, signs[:, None])
        return np.asarray(chances @ (self.weights * np.exp(-shifts)))

    def _twin_means(self, log_strikes: Floats, signs: Floats) -> tuple[Floats, Floats]:
        """Return the means of each option's own controls, by column, and the options' deltas."""
        deviation = self.deviation
        means = (
            black.black(0.0, log_strikes, deviation, signs),
            black.digital(0.0, log_strikes, deviation, signs),
            self._tilted_means(log_strikes, signs),
        )
        return np.column_stack(means), signs * black.digital(
            deviation**2, log_strikes, deviation, signs
        )

    def _controls(self, xp: Any, vix: Array, geometric: Array) -> list[Array]:
        if self.paths_per_sample == 1:
            return []
        ratio = vix**2 / geometric / float(self._tilted_means(np.array([-np.inf]), np.ones(1))[0])
        return [_by_sample(xp, rows) - 1 for rows in (geometric, ratio)]

    def future_sums(self, backend: Backend, samples: range, block: int) -> Floats:
        """Return the moments that estimate the future, over `level`."""

        def job(batch: range) -> Floats:
            xp = backend.arrays.xp
            vix, geometric = self._draw(backend, batch)
            regression = Regression(
                self._controls(xp, vix, geometric), [_by_sample(xp, vix), vix[:1, :]]
            )
            return joined_moments(backend.arrays, [regression], block)

        return backend.in_batches(job, samples, block, 40 * len(self.weights))

    def option_sums(
        self, future: float, log_strikes: Floats, backend: Backend, samples: range, block: int
    ) -> Floats:
        """Return the sums that estimate out-of-the-money options, in units of the future.

        Each is hedged with the future, so that an error in that does not reach its implied vol.
        """
        signs = black.otm_sign(log_strikes)
        means, deltas = self._twin_means(log_strikes, signs)

        def job(batch: range) -> Floats:
            arrays, xp = backend.arrays, backend.arrays.xp
            vix, geometric = self._draw(backend, batch)
            shared = self._controls(arrays.xp, vix, geometric)
            ratio = vix**2 / geometric
            vix = vix * (self.level / future)
            # Strikes run along the first axis.
            strike, sign, delta = (
                arrays.upload(row[:, None, None], "float64")
                for row in (np.exp(log_strikes), signs, deltas)
            )
            payoffs, twins = (
                xp.maximum(sign * (level - strike), 0.0) for level in (vix, geometric)
            )
            payoff, controls = _by_sample(xp, payoffs), []
            if shared:
                beyond = xp.astype(twins > 0, xp.float64)
                own = xp.concat(
                    [_by_sample(xp, rows) for rows in (twins, beyond, beyond * ratio)], axis=1
                )
                controls = [xp.broadcast_to(row, payoff.shape) for row in shared]
                controls.append(own - arrays.upload(means[:, :, None], "float64"))
            hedged = payoff - delta * (_by_sample(xp, vix) - 1)
            return joined_moments(arrays, [Regression(controls, [hedged, payoff])], block)

        return backend.in_batches(job, samples, block, 40 * len(self.weights) + 300 * len(signs))


def _by_sample(xp: Any, values: Array) -> Array:
    return xp.mean(values, axis=-2, keepdims=True)


def read_sums(sums: Floats) -> Estimate:
    """Estimate the future or the options. Each comes with the row that tells what carries it."""
    (moments,) = split_moments(sums)
    both = stacked(regress_samples(moments))
    return replace(both[::2], support=both.support[1::2])
