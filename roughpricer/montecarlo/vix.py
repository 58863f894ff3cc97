"""The VIX at one date, simulated exactly in time, and the sums that price options on it.

The forward variances over the window are jointly lognormal, so there is no time step. The VIX is
the root of their mean, which a quadrature takes. Their geometric mean is lognormal itself.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Floats
from roughpricer.backends.euler_payoffs import own_regression_sums
from roughpricer.backends.interface import Backend, Pieces
from roughpricer.backends.stream import Component, Stream
from roughpricer.model import black
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.curve import ForwardVariance, variance_at
from roughpricer.montecarlo.settings import MonteCarlo, paths_per_sample
from roughpricer.schemes.kernels import graded_rule, volterra_kernel

#: Panels shrink towards the window's start, where the kernel is singular.
_EDGES = np.concatenate([[0.0], 4.0 ** np.arange(-7, 0), [0.6, 1.0]])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
#: Factors that carry less than this share of the variance are left out.
_NEGLIGIBLE = 1e-8
_BATCH = 2**13


@dataclass(frozen=True, eq=False)
class Vix:
    """VIX**2 is ``level**2 * sum(weights * exp(loadings @ z - variances / 2))``."""

    level: float
    weights: Floats
    loadings: Floats
    stream: Stream
    sides: int

    @classmethod
    def of(cls, model: RoughBergomi, maturity: float, window: float, engine: MonteCarlo) -> Self:
        """Lay out the quadrature, and factor the covariance at its nodes."""
        knots = np.array(model.xi.times if isinstance(model.xi, ForwardVariance) else ()) - maturity
        edges = np.union1d(window * _EDGES, knots[(knots > 0) & (knots < window)])
        half = np.diff(edges)[:, None] / 2
        offsets = (edges[:-1, None] + half * (_NODES + 1)).ravel()
        masses = (half * _WEIGHTS).ravel() * variance_at(model.xi, maturity + offsets) / window
        weights = masses / check.positive("the mean of xi over the window", masses.sum())

        lags, widths = graded_rule(np.log(min(offsets[0], maturity)) - 25, np.log(maturity))
        kernel = volterra_kernel(model.hurst, model.decay)(offsets[:, None] + lags)
        kernel *= np.sqrt(2 * model.hurst * widths)
        covariance, roots = np.vecdot(kernel[:, None], kernel), np.sqrt(weights)
        sizes, factors = (
            part[..., ::-1] for part in np.linalg.eigh(covariance * np.outer(roots, roots))
        )
        kept = sizes > _NEGLIGIBLE * sizes.sum()
        loadings = (covariance * roots) @ factors[:, kept] / np.sqrt(sizes[kept])
        loadings *= np.copysign(model.eta, loadings[0])  # eigenvectors' signs would jump with H
        stream = Stream(engine.seed, engine.dtype)
        return cls(float(masses.sum() ** 0.5), weights, loadings, stream, paths_per_sample(engine))

    @property
    def deviation(self) -> float:
        """The deviation of the log of the geometric VIX, which is close to the VIX's."""
        return float(np.linalg.norm(self.weights @ self.loadings)) / 2

    def draw(self, backend: Backend, samples: range) -> tuple[Floats, Floats]:
        """Return VIX / level and the geometric VIX over its mean, with shape (sides, samples)."""
        normals = backend.normals(self.stream, samples, Component.DRIVER, self.loadings.shape[1])
        exponents = np.einsum("nf,fs->ns", self.loadings, np.array(normals.T, float, order="C"))
        scaled = self.weights * np.exp(-(self.loadings**2).sum(axis=1) / 2)
        powers, logs = np.exp(exponents), np.einsum("n,ns->s", self.weights / 2, exponents)
        squares = [
            np.einsum("n,ns->s", scaled, side) for side in (powers, 1 / powers)[: self.sides]
        ]
        return np.sqrt(squares), np.exp(
            np.array([logs, -logs])[: self.sides] - self.deviation**2 / 2
        )

    def _tilted_means(self, log_strikes: Floats, signs: Floats) -> Floats:
        """Return the mean of VIX**2 over the geometric VIX, where that is beyond each strike.

        The VIX is that ratio and the geometric VIX averaged, to first order in their gap.
        """
        shifts = self.loadings @ (self.weights @ self.loadings) / 2 - self.deviation**2
        chances = black.digital(shifts, log_strikes[:, None], self.deviation, signs[:, None])
        return np.asarray(chances @ (self.weights * np.exp(-shifts)))

    def _controls(self, vix: Floats, geometric: Floats) -> list[Floats]:
        if self.sides == 1:
            return []
        ratio = vix**2 / geometric / self._tilted_means(np.array([-np.inf]), np.ones(1))
        return [rows.mean(axis=0) - 1 for rows in (geometric, ratio)]

    def future_sums(self, backend: Backend, samples: range, block: int) -> Floats:
        """Return the sums that estimate the future, over `level`."""
        sums = []
        for batch in Pieces(samples, max(_BATCH, block)):
            vix, geometric = self.draw(backend, batch)
            controls = np.reshape(self._controls(vix, geometric), (-1, len(batch)))
            sums.append(own_regression_sums(controls, vix.mean(axis=0), vix[0], block))
        return np.vstack(sums)

    def option_sums(
        self, future: float, log_strikes: Floats, backend: Backend, samples: range, block: int
    ) -> Floats:
        """Return the sums that estimate out-of-the-money options, in units of the future.

        Each is hedged with the future, so that an error in that does not reach its implied vol.
        """
        signs, deviation = black.otm_sign(log_strikes), self.deviation
        means = np.column_stack(
            [
                black.black(0.0, log_strikes, deviation, signs),
                black.digital(0.0, log_strikes, deviation, signs),
                self._tilted_means(log_strikes, signs),
            ]
        )
        deltas = signs * black.digital(deviation**2, log_strikes, deviation, signs)
        sums = []
        for batch in Pieces(samples, max(_BATCH, block)):
            vix, geometric = self.draw(backend, batch)
            shared, ratio = self._controls(vix, geometric), vix**2 / geometric
            vix *= self.level / future
            move, columns = vix.mean(axis=0) - 1, []
            for strike, sign, mean, delta in zip(
                np.exp(log_strikes), signs, means, deltas, strict=True
            ):
                payoffs, twins = (np.maximum(sign * (x - strike), 0) for x in (vix, geometric))
                own = np.mean([twins, twins > 0, (twins > 0) * ratio], axis=1) - mean[:, None]
                controls = np.vstack([*shared, own]) if shared else own[:0]
                payoff = payoffs.mean(axis=0)
                columns.append(own_regression_sums(controls, payoff - delta * move, payoff, block))
            sums.append(np.hstack(columns))
        return np.vstack(sums)
