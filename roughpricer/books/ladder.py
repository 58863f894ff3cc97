"""A book's change in value under moves of the spot and the vol, on common random numbers."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from roughpricer import _checks as check
from roughpricer.books.totals import Total
from roughpricer.engine.settings import MonteCarlo, is_unsized
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.curve import ForwardVariance, shifted_vol, variance_at
from roughpricer.valuation.estimands import Bump, Estimand
from roughpricer.valuation.estimating import engine_for
from roughpricer.valuation.sums import Estimated
from roughpricer.valuation.valuer import Trade, Valuer

#: A limit for each axis, as every pair of shifts revalues the book. It allows -20% to 20% by 1%.
_MOST_SHIFTS = 41
#: Caps on the sizes that a tolerance chose. A change needs fewer digits than a price, and most of
#: the noise and the bias cancel in it.
_MOST_PATHS = 2**15
_MOST_STEPS = 1_024


class Shift(NamedTuple):
    """A relative move of the spot, and an absolute one of the forward vol."""

    spot: float
    vol: float


class Holding(NamedTuple):
    """A live trade, with the quantity held and the run that priced it."""

    trade: Trade
    quantity: float
    priced: Estimated


def checked_shifts(model: RoughBergomi, spot_shifts: Any, vol_shifts: Any) -> list[Shift]:
    """Return every pair of shifts; none if neither kind was asked for."""
    if spot_shifts is None and vol_shifts is None:
        return []

    def checked(name: str, values: Any) -> list[float]:
        given = 0.0 if values is None else values
        shifts = check.reals(name, given, -1, 1, low_open=True, most=_MOST_SHIFTS)
        return list(np.unique(shifts).tolist())

    spots = checked("spot_shifts (-0.1 is a fall of 10%)", spot_shifts)
    vols = checked("vol_shifts (0.01 is one point)", vol_shifts)
    xi = model.xi
    # A piecewise curve is read just before each piece ends, and any other monthly for ten years.
    times = np.array(xi.times) if isinstance(xi, ForwardVariance) else np.linspace(0, 10, 121)
    lowest = float(np.sqrt(variance_at(xi, times * (1 - 1e-9)).min()))
    if lowest + vols[0] <= 0:
        raise check.InputError(
            f"a vol shift of {vols[0]:g} takes the forward vol of {lowest:.3g} to 0 or below; use "
            "a smaller one"
        )
    return [Shift(spot, vol) for vol, spot in product(vols, spots)]


def changes(
    valuer: Valuer, holdings: Sequence[Holding], shifts: Sequence[Shift]
) -> dict[Shift, Total]:
    """Return the change in the holdings' value under each shift.

    A trade has the same paths and steps under every shift, so the ladder is smooth.
    """
    unmoved = Shift(0.0, 0.0)
    base = valuer.base
    models = {
        vol: replace(base.model, xi=shifted_vol(base.model.xi, vol)) if vol else base.model
        for vol in {0.0, *(shift.vol for shift in shifts)}
    }
    bumps = {
        shift: Bump(
            1.0, models[shift.vol], replace(base.market, spot=base.market.spot * (1 + shift.spot))
        )
        for shift in (unmoved, *shifts)
    }
    by_engine: dict[MonteCarlo, dict[Estimand, tuple[Shift, float]]] = defaultdict(dict)
    for holding, (shift, bump) in product(holdings, bumps.items()):
        if (estimand := valuer.shifted_estimand(holding.trade, bump)) is not None:
            engine = fixed_engine(valuer.engine, holding, _MOST_PATHS, _MOST_STEPS)
            by_engine[engine][estimand] = shift, holding.quantity
    totals = dict.fromkeys(bumps, Total.nothing())
    for engine, wanted in by_engine.items():
        for estimand, estimated in valuer.estimate(list(wanted), engine).items():
            shift, weight = wanted[estimand]
            totals[shift] = totals[shift].plus(weight, estimated)
    return {shift: totals[shift].minus(totals[unmoved]) for shift in shifts}


def fixed_engine(
    engine: MonteCarlo, holding: Holding, most_paths: float = np.inf, most_steps: float = np.inf
) -> MonteCarlo:
    """Return the engine with the sizes that priced a holding, which draws the same numbers."""
    run = holding.priced.run
    if run is None or not is_unsized(engine):
        return engine
    assert holding.trade.live is not None
    return replace(
        engine_for(holding.trade.live, engine),
        price_tolerance=None,
        vol_tolerance=None,
        extrapolate=True,
        paths=int(min(run.paths, most_paths)),
        steps=int(min(run.steps, most_steps)) or None,
    )
