"""Checking strikes, log-strikes and deltas, and turning each into log-strikes.

A `way` is the name of the argument that was given: "strikes", "log_strikes" or "deltas".
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from roughpricer import _checks as check
from roughpricer._arrays import Floats
from roughpricer.engine.runner import Runner
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.curve import total_variance
from roughpricer.smiles.estimating import Expiry, price_at_fixed_sizes
from roughpricer.statistics.status import OK

#: An odd number, so that an even grid of them can hold the forward.
DEFAULT_STRIKES = 21
#: The most strikes of one smile, which is several times the longest listed chain.
MAX_STRIKES = 2_000
#: A strike of e**30 forwards is past any market's, and its square still fits in a float32.
MAX_LOG_STRIKE = 30.0
#: Signs of wrong units. If all log-strikes are past 3, they look like log(K). One past 10 looks
#: like a percentage, and a row within this range, around 1, looks like K / F.
_SUSPECT_LOG_STRIKE = 3.0
_SUSPECT_PERCENTAGE = 10.0
_USUAL_MONEYNESS = (0.3, 2.1)
#: A pilot smile finds the strikes of deltas. Its nodes, in total vols, crowd near the money.
_PILOT_NODES = 0.25 * np.sinh(np.linspace(-4.2, 4.2, 31))


def chosen(**ways: Any) -> tuple[str, Any]:
    """Return the one way of giving strikes that was used, or ("", None)."""
    given = [(name, value) for name, value in ways.items() if value is not None]
    if len(given) > 1:
        raise check.InputError(f"give only one of {' and '.join(name for name, _ in given)}")
    return given[0] if given else ("", None)


def warn_if_not_logs(log_strikes: Floats) -> None:
    """Warn of log-strikes that are probably in other units."""
    low, high = _USUAL_MONEYNESS
    least = log_strikes.min()
    most = log_strikes.max()
    if low < least < 1 < most < high:
        sign = "all lie around 1, as K / F would"
    elif least > _SUSPECT_LOG_STRIKE:
        sign = f"start at {least:.3g}, as log(K) would"
    elif (furthest := max(most, -least)) >= _SUSPECT_PERCENTAGE:
        sign = f"reach {furthest:.3g} in size, as percentages would"
    else:
        return
    check.warn(f"log_strikes {sign}; they must be log(K / F)")


def checked_strikes(way: str, values: Any) -> Floats:
    """Return one maturity's strikes, log-strikes or deltas as an array."""
    if way == "strikes":
        return check.reals(way, values, 0, low_open=True, most=MAX_STRIKES)
    if way == "log_strikes":
        log_strikes = check.reals(way, values, -MAX_LOG_STRIKE, MAX_LOG_STRIKE, most=MAX_STRIKES)
        warn_if_not_logs(log_strikes)
        return log_strikes
    deltas = check.reals(way, values, -1, 1, low_open=True, high_open=True, most=MAX_STRIKES)
    if not deltas.all():
        raise check.InputError("deltas must not hold 0; a 25-delta call is 0.25, its put -0.25")
    return deltas


def by_maturity(way: str, values: Any, count: int) -> list[Floats]:
    """Return a row for each maturity, from one shared row or from a row each."""
    rows = values.to_numpy() if hasattr(values, "to_numpy") else values
    listed = isinstance(rows, Sequence) or (isinstance(rows, np.ndarray) and rows.ndim > 0)
    if not (listed and len(rows) and np.iterable(rows[0]) and not isinstance(rows[0], str)):
        return [checked_strikes(way, values)] * count
    if len(rows) != count:
        raise check.InputError(
            f"{way} has {len(rows)} rows for {count} maturities; give one flat list for all of "
            "them, or a row for each"
        )
    return [checked_strikes(way, row) for row in rows]


def to_log_strikes(strikes: Floats, forward: float) -> Floats:
    """Return log(K / F), with a warning if strikes and forward seem to be in different units."""
    log_strikes = np.log(strikes / forward)
    if np.abs(log_strikes).max() > MAX_LOG_STRIKE:
        raise check.InputError(
            f"strikes must be within a factor of e**{MAX_LOG_STRIKE:g} of the forward, "
            f"{forward:g}, got {strikes[np.abs(log_strikes).argmax()]:g}"
        )
    if np.abs(log_strikes).min() > _SUSPECT_LOG_STRIKE:
        check.warn(
            f"strikes such as {strikes[0]:g} are far from the forward, {forward:g}; "
            "check their units and the market's spot"
        )
    return log_strikes


def even_log_strikes(total_vol: float, shift: int) -> Floats:
    """Return 21 round log-strikes over about 3.4 total vols, moved up by `shift` places."""
    spacing = min(float(f"{0.17 * total_vol:.2g}"), 1.0)
    return np.round((np.arange(DEFAULT_STRIKES) - DEFAULT_STRIKES // 2 + shift) * spacing, 14)


def default_log_strikes(model: RoughBergomi, maturity: float) -> Floats:
    """Return the default log-strikes, which lean to the side where the smile is high."""
    return even_log_strikes(total_variance(model.xi, maturity) ** 0.5, round(3 * model.rho))


def log_strikes_at_deltas(
    runner: Runner, model: RoughBergomi, maturities: list[float], deltas: list[Floats]
) -> list[Floats]:
    """Return the log-strikes of these forward deltas on a pilot smile. A put's is negative."""
    settings: dict[str, Any] = runner.engine.scheme.pilot() | {
        "extrapolate": True,
        "estimator": "controlled",
    }
    pilot = replace(runner.engine, vol_tolerance=None, **settings)
    nodes = (total_variance(model.xi, time) ** 0.5 * _PILOT_NODES for time in maturities)
    expiries = [
        Expiry(time, np.clip(row, -MAX_LOG_STRIKE, MAX_LOG_STRIKE))
        for time, row in zip(maturities, nodes, strict=True)
    ]
    results = price_at_fixed_sizes(Runner(pilot, runner.progress), model, expiries)
    rows = []
    for expiry, priced, wanted in zip(expiries, results, deltas, strict=True):
        ok = priced.found.status == OK
        total_vols = priced.found.values[ok] * expiry.maturity**0.5
        rows.append(at_deltas(expiry.maturity, expiry.log_strikes[ok], total_vols, wanted))
    return rows


def at_deltas(maturity: float, log_strikes: Floats, total_vols: Floats, deltas: Floats) -> Floats:
    """Return the log-strikes of these forward deltas, on a smile that is given in total vols.

    The total vol is interpolated in -d1, and the log-strike follows from the definition of d1.
    """
    from scipy.interpolate import PchipInterpolator  # slow to import, and seldom needed

    # Minus d1 rises with the strike in any smile that is free of arbitrage.
    rising = np.maximum.accumulate(log_strikes / total_vols - total_vols / 2)
    quantiles, first = np.unique(rising, return_index=True)
    if len(quantiles) < 2:
        raise check.InputError(
            f"deltas cannot be located at maturity {maturity:g}, where the model's smile is not "
            "resolved; give log_strikes"
        )
    targets = -ndtri(deltas % 1)
    at = PchipInterpolator(quantiles, total_vols[first])(np.clip(targets, *quantiles[[0, -1]]))
    return np.asarray(np.clip(at * (targets + at / 2), -MAX_LOG_STRIKE, MAX_LOG_STRIKE))
