"""Prices and Greeks of stock, forwards and VIX trades, which need no paths of the spot.

Stock and forwards have formulas. A VIX trade is a weighted mean over Sobol points of the forward
variance curve at its maturity, which is drawn exactly, with no time steps.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from roughpricer._arrays import Floats, round_up
from roughpricer._parallel import Pieces, once
from roughpricer.contracts.base import sign_of
from roughpricer.contracts.hedges import VIX_WINDOW, OnVix, VixFuture
from roughpricer.engine import settings
from roughpricer.engine.runner import Runner, backend_for
from roughpricer.model.curve import variance_at
from roughpricer.model.dynamics import Dynamics
from roughpricer.numerics.sobol import SCRAMBLINGS
from roughpricer.schemes.averaged.scheme import Averaged
from roughpricer.schemes.device import Backend
from roughpricer.smiles.linked_vix import VixPoints
from roughpricer.smiles.vix_sums import window_nodes
from roughpricer.statistics.status import LEAST_SUPPORT
from roughpricer.statistics.tolerance import Goal, run_to_tolerance
from roughpricer.valuation.estimands import Bump, Estimand, bumps_by_piece
from roughpricer.valuation.sums import FEW_PATHS, Estimated

#: The samples that are drawn at once, which bounds the memory.
_BLOCK = 2**15
#: A mean is divided by the sum of its points' weights, which would bias it with fewer than this.
_LEAST_SAMPLES = 2**9
#: These are Sobol points too, so a run grows as the averaged scheme's does.
_POLICY = replace(Averaged.price_policy, first_samples=_BLOCK)
#: The rough cost of one sample under one bump, in time steps of a smile.
_SAMPLE_COST = 1_000


def pathless(runner: Runner, estimands: Sequence[Estimand]) -> dict[Estimand, Estimated]:
    """Estimate estimands of contracts that need no paths. Only those on the VIX have noise."""
    on_vix = [each for each in estimands if isinstance(each.contract, OnVix)]
    sums = _VixSums(runner)
    if settings.is_unsized(runner.engine):
        goals = {
            each: Goal(
                each.tolerance,
                each.budget * _POLICY.default_budget,
                partial(_cost, each),
                family=each,
            )
            for each in on_vix
        }
        found = run_to_tolerance(goals, _POLICY, 1, lambda *_: sums.extend)
    else:
        paths = max(runner.engine.paths or settings.DEFAULT_PATHS, _LEAST_SAMPLES)
        found = sums.extend(on_vix, round_up(paths, SCRAMBLINGS)) if on_vix else []
    results = dict(zip(on_vix, found, strict=True))
    return results | {each: _by_formula(each) for each in estimands if each not in results}


def _rows(estimand: Estimand) -> list[list[Bump]]:
    """Return the bumps that count towards each row of an estimand."""
    return bumps_by_piece(estimand) if estimand.by_bucket else [estimand.weighted_bumps]


def _by_formula(estimand: Estimand) -> Estimated:
    contract: Any = estimand.contract
    values = [sum(b.weight * contract.value_in(b.market) for b in row) for row in _rows(estimand)]
    return Estimated.exact(np.array(values, float), np.zeros(0))


def _cost(estimand: Estimand, steps: Floats) -> Floats:
    """Return the cost of a sample. The VIX is exact in time, so it has no finer grid to go to."""
    return np.where(steps == 1, _SAMPLE_COST * max(sum(map(len, _rows(estimand))), 1), np.inf)


@lru_cache(maxsize=1)
def _points(backend: Backend, seed: int, samples: range) -> VixPoints:
    count = len(samples) // SCRAMBLINGS
    first = samples.start // SCRAMBLINGS
    return VixPoints(backend, seed, count, SCRAMBLINGS, first)


@lru_cache(maxsize=16)
def _vix(model: Dynamics, maturity: float, points: VixPoints) -> Floats:
    """Return the VIX at each point, in index points."""
    left = max(maturity - model.elapsed, 1e-9)
    offsets, shares = window_nodes(model.xi, maturity, VIX_WINDOW)
    edges = left + VIX_WINDOW * np.append(0.0, np.cumsum(shares))
    masses = shares * variance_at(model.xi, maturity + offsets) * model.curve_factors(edges)
    (squares,) = points.mean_variances(model, left, (offsets, shares), masses[None])
    return np.asarray(100 * np.sqrt(np.maximum(squares, 0)))


def vix_distribution(runner: Runner, model: Dynamics, maturity: float) -> tuple[Floats, Floats]:
    """Return the VIX on the points that a run to a tolerance begins with, and their chances."""
    backend = backend_for(runner.engine, _BLOCK * _SAMPLE_COST)
    points = _points(backend, runner.engine.seed, range(_BLOCK))
    return _vix(model, float(maturity), points), points.masses / SCRAMBLINGS


def _payoffs(contract: Any, bump: Bump, points: VixPoints) -> Floats:
    """Return today's value of the payoff at each point."""
    levels = _vix(bump.model, contract.maturity, points) * (contract._scale or 1)
    gains = levels - contract.strike
    if isinstance(contract, VixFuture):
        return np.asarray(gains)
    discount = bump.market.discounts(contract.maturity)
    mark = contract._mark + contract._mark_theta * bump.model.elapsed
    return np.asarray((np.maximum(sign_of(contract.kind) * gains, 0) + mark) * discount)


def _block_sums(estimand: Estimand, points: VixPoints) -> Floats:
    """Return the sums of weighted values, their sizes and their squares: (3, rows, scramblings)."""
    nothing = np.zeros(len(points.masses))
    values = [
        sum((b.weight * _payoffs(estimand.contract, b, points) for b in row), nothing)
        for row in _rows(estimand)
    ]
    terms = (np.array(values) * points.masses).reshape(len(values), -1, SCRAMBLINGS) * points.totals
    return np.array([part.sum(axis=1) for part in (terms, np.abs(terms), terms**2)])


class _VixSums:
    """Running sums for estimands on the VIX, to which more samples can be added."""

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._samples = 0
        self._masses = np.zeros(SCRAMBLINGS)
        self._sums: dict[Estimand, Floats] = {}

    @once
    def _backend(self) -> Backend:
        return backend_for(self._runner.engine, _BLOCK * _SAMPLE_COST)

    def extend(self, estimands: Sequence[Estimand], samples: int) -> list[Estimated]:
        """Bring these estimands up to `samples`. One left out can never be extended again."""
        progress = self._runner.progress
        progress.begin(f"{samples:,} paths of the VIX", samples - self._samples)
        for block in Pieces(range(self._samples, samples), _BLOCK):
            points = _points(self._backend, self._runner.engine.seed, block)
            self._masses += points.totals
            for estimand in estimands:
                self._sums[estimand] = self._sums.get(estimand, 0) + _block_sums(estimand, points)
            progress.advance(len(block))
        self._samples = samples
        return list(map(self._read, estimands))

    def _read(self, estimand: Estimand) -> Estimated:
        values, sizes, squares = self._sums[estimand]
        replicates = values / self._masses
        found = replace(
            Estimated.exact(replicates.mean(axis=1), np.zeros(0)).found,
            errors=replicates.std(axis=1, ddof=1) / np.sqrt(SCRAMBLINGS),
            samples=self._samples,
        )
        if estimand.is_price and estimand.bumps[0].model.eta:  # or else the VIX is certain
            found.support[0] = sizes.sum() ** 2 / max(squares.sum(), 1e-300)
            if found.support[0] < LEAST_SUPPORT:
                found.status[0] = FEW_PATHS
        run = self._runner.report(0, 0, "exact")
        run = replace(run, paths=self._samples, backend=self._backend.name)
        return Estimated(found, np.zeros(0), replicates, run)
