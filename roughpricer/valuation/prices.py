"""The public function `price`, for one contract or a list of them."""

from collections.abc import Iterable
from typing import Any, overload

from roughpricer import _checks as check
from roughpricer._progress import Progress
from roughpricer.contracts.base import Contract
from roughpricer.contracts.terminal import European
from roughpricer.engine.settings import MonteCarlo
from roughpricer.marks.setting import Marked
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.market import Market
from roughpricer.valuation.results import Price
from roughpricer.valuation.valuer import Valuer, checked_contracts, ended_price


@overload
def price(
    model: RoughBergomi | Marked,
    contract: Contract,
    *,
    market: Market | None = ...,
    engine: MonteCarlo | None = ...,
    history: Any = ...,
    progress: bool = ...,
) -> Price: ...
@overload
def price(
    model: RoughBergomi | Marked,
    contract: Iterable[Contract],
    *,
    market: Market | None = ...,
    engine: MonteCarlo | None = ...,
    history: Any = ...,
    progress: bool = ...,
) -> list[Price]: ...
def price(
    model: RoughBergomi | Marked,
    contract: Contract | Iterable[Contract],
    *,
    market: Market | None = None,
    engine: MonteCarlo | None = None,
    history: Any = None,
    progress: bool = False,
) -> Price | list[Price]:
    """Price a contract, or a list of them on the same random numbers.

    With no sizes given, the price is within a tolerance of the continuous-time model's about 95%
    of the time, noise and bias together. That is 2 bp of the spot for options on it; of 1 for
    digitals, cliquets and autocallables; and of vol for swaps. What a bounded budget cannot reach
    comes back with its `status` and a warning.

    Parameters
    ----------
    model : RoughBergomi or Fit
        A fit marks to its quotes. A European or a digital is then read from its marked surface,
        and any other contract is the model's price plus the mark of its static hedge.
    contract : contract or list of contracts
        At most 2,000.
    market : Market, optional
        By default the fit's, or else spot 1 and no rates. Contracts with dates need its `date`.
    engine : MonteCarlo, optional
        Give `price_tolerance`, or sizes. `vol_tolerance` is for lists of `European` alone.
    history : Series, mapping, DataFrame or path, optional
        Closes by date, for contracts that have already begun.
    progress : bool
        Show a bar for long work, if stderr is a terminal.

    Returns
    -------
    Price or list of Price
        Each payment is discounted from its own date.

    Examples
    --------
    >>> model = RoughBergomi(hurst=0.07, eta=1.9, rho=-0.9, xi=0.235**2)
    >>> round(price(model, European(strike=1.0, maturity=1.0)).value, 3)
    0.079
    """
    with Progress(progress) as bar:
        valuer = Valuer(model, market, engine, history, bar)
        contracts, listed = checked_contracts(contract)
        for other in (c for c in contracts if not isinstance(c, European)):
            require_price_tolerance(valuer.engine, type(other).__name__)
        trades = list(map(valuer.trade, contracts))
        estimands = {trade: valuer.price_estimand(trade) for trade in trades if trade.live}
        found = valuer.estimate(list(estimands.values()))
        prices = {
            trade: valuer.price(trade, each, found[each]) for trade, each in estimands.items()
        }
    results = [prices[trade] if trade in prices else ended_price(trade) for trade in trades]
    return results if listed else results[0]


def require_price_tolerance(engine: MonteCarlo, task: str) -> None:
    """Refuse a tolerance that is only in vol, for a task that gives no implied vol."""
    if engine.vol_tolerance is not None and engine.price_tolerance is None:
        raise check.InputError(
            f"vol_tolerance = {engine.vol_tolerance:g} has no meaning for {task}, which gives no "
            "implied vol; give price_tolerance"
        )
