"""The public function `greeks`, and its result `Greeks`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from roughpricer import _checks as check
from roughpricer._progress import Progress
from roughpricer.contracts.base import Contract
from roughpricer.contracts.terminal import Terminal
from roughpricer.engine.settings import MonteCarlo
from roughpricer.marks.setting import Marked
from roughpricer.marks.surface import GAVE_WAY
from roughpricer.model.bergomi import RoughBergomi, values_in_use
from roughpricer.model.curve import ForwardVariance
from roughpricer.model.market import Market
from roughpricer.model.parameters import SHAPE
from roughpricer.schemes.hybrid.scheme import Hybrid
from roughpricer.statistics.status import IMPRECISE, OK, UNRESOLVED
from roughpricer.valuation.estimands import Estimand
from roughpricer.valuation.estimating import can_condition, engine_for
from roughpricer.valuation.greek_estimands import NAMES, GreekEstimands
from roughpricer.valuation.prices import require_price_tolerance
from roughpricer.valuation.results import Price
from roughpricer.valuation.sums import Estimated
from roughpricer.valuation.valuer import Trade, Valuer, checked_contracts, ended_price

if TYPE_CHECKING:
    import pandas as pd

BUCKETS = "bucket_vegas"
_LOST = f"{UNRESOLVED}: it is lost in its noise"
#: An error under this share of a Greek's tolerance is too small to mention, whatever the value.
_NEGLIGIBLE = 0.1
#: A mark is learnt on payoffs that are not smoothed, so small bumps would be noisy. It is small and
#: smooth itself, so it can take bumps that are this many times as wide.
_MARK_WIDTH = 5.0


@dataclass(frozen=True)
class Greeks:
    """A price and its sensitivities, each a `Price`, or None if it was not asked for.

    All are plain derivatives, per unit of the input: divide `vega` by 100 for one vol point, and
    `theta` by 365 for one day.

    Attributes
    ----------
    price : Price
    delta, gamma : Price
        In the spot, with forwards moving in proportion and the variance curve held.
    min_variance_delta : Price
        The holding of the underlying that leaves the least variance. It adds to `delta` the move
        of the variance curve that comes with a move of the spot.
    vega : Price
        In a parallel shift of the forward vol, ``sqrt(xi(t))``.
    hurst, eta, rho, decay : Price
        In each of the model's parameters, so `rho` is in the correlation. `decay` is None for a
        model that has none, unless it is asked for.
    theta : Price
        As time passes, in years, with the spot and each date's forward variance and rates held.
    interest_rate, dividend_yield : Price
        In a parallel shift of each, with the spot held.
    bucket_vegas : tuple of Price
        In the forward vol of each piece of a `ForwardVariance`; empty for other curves.
    bucket_times : tuple of (float, float)
        When each of those pieces begins and ends, in years. The last holds for ever.
    """

    price: Price
    delta: Price
    gamma: Price
    min_variance_delta: Price
    vega: Price
    hurst: Price
    eta: Price
    rho: Price
    bucket_vegas: tuple[Price, ...]
    decay: Price | None = None
    theta: Price | None = None
    interest_rate: Price | None = None
    dividend_yield: Price | None = None
    bucket_times: tuple[tuple[float, float], ...] = ()

    def to_frame(self) -> "pd.DataFrame":
        """Return a table of `quantity`, `value`, `error`, `bias` and `status`.

        Bucket vegas come last, and their `start` and `end` are in two more columns.
        """
        import pandas as pd

        return pd.DataFrame(greek_columns(self))


def price_columns(named: dict[str, Price]) -> dict[str, list[Any]]:
    """Return named prices as the columns of a table."""
    parts = {
        part: [getattr(price, part) for price in named.values()]
        for part in ("value", "error", "bias", "status")
    }
    return {"quantity": list(named), **parts}


def named_prices(result: Greeks) -> dict[str, Price]:
    """Return the price and each Greek that was computed, by name."""
    named = {name: value for name, value in vars(result).items() if isinstance(value, Price)}
    return named | {f"{BUCKETS}[{at}]": vega for at, vega in enumerate(result.bucket_vegas)}


def greek_columns(result: Greeks) -> dict[str, list[Any]]:
    """Return the price and the Greeks as the columns of a table."""
    named = named_prices(result)
    times = [(np.nan, np.nan)] * (len(named) - len(result.bucket_times)) + list(result.bucket_times)
    columns = price_columns(named)
    if result.bucket_times:
        columns |= {"start": [start for start, _ in times], "end": [end for _, end in times]}
    return columns


@overload
def greeks(
    model: RoughBergomi | Marked,
    contract: Contract,
    *,
    which: str | Iterable[str] | None = ...,
    market: Market | None = ...,
    engine: MonteCarlo | None = ...,
    history: Any = ...,
    intraday: bool = ...,
    progress: bool = ...,
) -> Greeks: ...
@overload
def greeks(
    model: RoughBergomi | Marked,
    contract: Iterable[Contract],
    *,
    which: str | Iterable[str] | None = ...,
    market: Market | None = ...,
    engine: MonteCarlo | None = ...,
    history: Any = ...,
    intraday: bool = ...,
    progress: bool = ...,
) -> list[Greeks]: ...
def greeks(
    model: RoughBergomi | Marked,
    contract: Contract | Iterable[Contract],
    *,
    which: str | Iterable[str] | None = None,
    market: Market | None = None,
    engine: MonteCarlo | None = None,
    history: Any = None,
    intraday: bool = False,
    progress: bool = False,
) -> Greeks | list[Greeks]:
    """Price a contract, or a list of them, and give the sensitivities.

    With no sizes given, each Greek is run until its error, over a usual move of its input, is
    within the price's tolerance. It warns of those that are lost in their noise.

    Parameters
    ----------
    model : RoughBergomi or Fit
        With a fit, every bump holds the gap between the market's vol and the model's fixed, at
        each moneyness.
    contract : contract or list of contracts
    which : str or sequence of str, optional
        The attributes of `Greeks` to compute, such as ``["delta", "vega"]``. By default, all.
    market, engine, history, progress
        As for `price`.
    intraday : bool
        By default today's fixings are made at the spot, and a bump or a shift moves it after them,
        as risk at the end of a day needs. With this, today's fixings move too.

    Returns
    -------
    Greeks or list of Greeks

    Examples
    --------
    >>> from roughpricer import European
    >>> model = RoughBergomi(hurst=0.07, eta=1.9, rho=-0.9, xi=0.235**2)
    >>> found = greeks(model, European(strike=1.0, maturity=1.0))
    >>> found.min_variance_delta.value < found.delta.value
    True
    """
    with Progress(progress) as bar:
        valuer = Valuer(model, market, engine, history, bar, intraday)
        require_price_tolerance(valuer.engine, "greeks")
        contracts, listed = checked_contracts(contract)
        names = chosen_names(which, valuer.model)
        trades = list(map(valuer.trade, contracts))
        wanted = [greek_estimands(valuer, trade, names) for trade in trades]
        found = valuer.estimate([estimand for named in wanted for estimand in named.values()])
    results = [
        read_greeks(valuer, *pair, names, found) for pair in zip(trades, wanted, strict=True)
    ]
    return results if listed else results[0]


def chosen_names(which: str | Iterable[str] | None, model: RoughBergomi) -> list[str]:
    """Return the names of the Greeks to compute."""
    if which is None:
        which = [name for name in NAMES if name not in SHAPE or name in values_in_use(model)]
    given = [which] if isinstance(which, str) or not np.iterable(which) else list(which)
    names = [check.one_of("a Greek in which", name, ("price", *NAMES)) for name in given]
    with_pieces = isinstance(model.xi, ForwardVariance)
    return [name for name in NAMES if name in names and (name != BUCKETS or with_pieces)]


def greek_estimands(valuer: Valuer, trade: Trade, names: Sequence[str]) -> dict[str, Estimand]:
    """Return the estimands of a trade's price and Greeks; none if it has ended."""
    if trade.live is None:
        return {}
    price = valuer.price_estimand(trade)
    engine = engine_for(trade.live, valuer.engine)
    make = partial(
        GreekEstimands,
        price,
        engine.steps or Hybrid.default_steps,
        bridged=not engine.scheme.follows_fixings,
    )
    is_on_the_surface = valuer.marks is not None and isinstance(trade.live, Terminal)
    maker = make(can_condition=is_on_the_surface or can_condition(engine, valuer.model.rho))
    estimands = {name: maker.estimand(name) for name in names}
    if valuer.marks is not None and not is_on_the_surface:
        wide = make(can_condition=False, width=_MARK_WIDTH)
        for name, estimand in estimands.items():
            bumps = wide.estimand("vega" if name == BUCKETS else name).bumps
            estimands[name] = replace(estimand, mark_bumps=bumps)
    return {"price": price} | estimands


def read_greeks(
    valuer: Valuer,
    trade: Trade,
    estimands: dict[str, Estimand],
    names: Sequence[str],
    found: dict[Estimand, Estimated],
) -> Greeks:
    """Return a trade's Greeks, and warn of those that fall short."""
    zero = Price(0.0, 0.0, status=trade.status)
    xi = valuer.model.xi
    rows = {name: [zero] for name in names}
    if estimands:
        price = valuer.price(trade, estimands["price"], found[estimands["price"]])
        for name in names:
            estimand = estimands[name]
            rows[name] = [
                _judged(row, estimand.tolerance) for row in valuer.prices(estimand, found[estimand])
            ]
        _warn_of_shortfalls(trade, rows)
        if price.status == GAVE_WAY:  # its Greeks are read from the same marks
            rows = {name: list(map(_on_doubtful_marks, row)) for name, row in rows.items()}
    else:
        price = ended_price(trade)
    vegas = rows.pop(BUCKETS, [])
    times = []
    if vegas and isinstance(xi, ForwardVariance):
        vegas += [zero] * (len(xi.times) - len(vegas))
        times = list(zip((0.0, *xi.times), xi.times, strict=False))
    single: dict[str, Any] = {name: rows.get(name, [None])[0] for name in NAMES if name != BUCKETS}
    return Greeks(price, bucket_vegas=tuple(vegas), bucket_times=tuple(times), **single)


def _judged(greek: Price, tolerance: float) -> Price:
    """Return a Greek with the status `unresolved` if it is within two errors of 0."""
    if 2 * greek.error > max(abs(greek.value), 2 * _NEGLIGIBLE * tolerance):
        return Price(*greek, greek.bias, _LOST, greek.run)
    return greek


def _on_doubtful_marks(greek: Price) -> Price:
    """Return a Greek with its price's warning that the marks gave way."""
    return Price(*greek, greek.bias, GAVE_WAY, greek.run) if greek.status == OK else greek


def _warn_of_shortfalls(trade: Trade, rows: dict[str, list[Price]]) -> None:
    for fault, remedy in (
        (UNRESOLVED, "lost in the noise; use more paths, or a smaller price_tolerance"),
        (IMPRECISE, "less precise than was asked; their status has the bound reached"),
    ):
        counts = {
            name: sum(g.status.startswith(fault) for g in found) for name, found in rows.items()
        }
        short = [
            f"{count} {name}" if name == BUCKETS else name
            for name, count in counts.items()
            if count
        ]
        if short:
            check.warn(f"of the Greeks of {trade.name}, these are {remedy}: {', '.join(short)}")
