"""Measures of stock, forwards and the VIX, which need no paths of the spot."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.contracts.base import sign_of
from roughpricer.contracts.hedges import VIX_WINDOW, VixFuture, VixOption
from roughpricer.model.curve import variance_at
from roughpricer.model.dynamics import Dynamics
from roughpricer.numerics.sobol import SCRAMBLINGS
from roughpricer.smiles.linked_vix import VixPoints
from roughpricer.smiles.vix_sums import window_nodes
from roughpricer.valuation.measures import Bump, Measure, bumps_by_piece
from roughpricer.valuation.sums import Estimated

_POINTS = 2**10


@lru_cache(maxsize=1)
def _points(seed: int) -> VixPoints:
    return VixPoints(seed, _POINTS, SCRAMBLINGS)


@lru_cache(maxsize=16)
def _vix(model: Dynamics, maturity: float, seed: int) -> Floats:
    """Return the VIX at each point, in index points."""
    left = max(maturity - model.elapsed, 1e-9)
    offsets, shares = window_nodes(model.xi, maturity, VIX_WINDOW)
    edges = left + VIX_WINDOW * np.append(0.0, np.cumsum(shares))
    masses = shares * variance_at(model.xi, maturity + offsets) * model.curve_factors(edges)
    return np.asarray(
        100 * np.sqrt(np.maximum(masses @ _points(seed).variances(model, left, offsets, shares), 0))
    )


def _values(contract: Any, bump: Bump, seed: int) -> Floats:
    """Return a value on each scrambling."""
    if not isinstance(contract, VixFuture | VixOption):
        return np.full(SCRAMBLINGS, contract.value_in(bump.market))
    gains = _vix(bump.model, contract.maturity, seed) - contract.strike
    if isinstance(contract, VixOption):
        gains = np.maximum(sign_of(contract.kind) * gains, 0) * bump.market.discounts(
            contract.maturity
        )
    return np.asarray((gains * _points(seed).masses).reshape(-1, SCRAMBLINGS).sum(axis=0))


def pathless(measure: Measure, seed: int) -> Estimated:
    """Return a measure of a contract that needs no paths."""
    rows = bumps_by_piece(measure) if measure.by_bucket else [measure.bumps]
    nothing = np.zeros(SCRAMBLINGS)
    replicates = np.array(
        [
            sum((b.weight * _values(measure.contract, b, seed) for b in row if b.weight), nothing)
            for row in rows
        ]
    ).reshape(-1, SCRAMBLINGS)
    exact = Estimated.exact(replicates.mean(axis=1), np.zeros(0))
    errors = (replicates - replicates[:, :1]).std(axis=1, ddof=1) / np.sqrt(SCRAMBLINGS)
    return replace(exact, found=replace(exact.found, errors=errors), replicates=replicates)
