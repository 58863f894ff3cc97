"""Prices of contracts."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple, overload

import numpy as np

from roughpricer import _checks as check
from roughpricer._progress import Progress
from roughpricer.contracts.base import Contract
from roughpricer.contracts.terminal import European
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.curve import warn_if_past_quotes
from roughpricer.model.market import Market, checked_market
from roughpricer.montecarlo.blocks import Runner
from roughpricer.montecarlo.regression import Estimate, warn_if_tail_unseen
from roughpricer.montecarlo.settings import MonteCarlo, checked_engine, require_fixed_sizes
from roughpricer.montecarlo.vols import LEAST_SUPPORT, OK
from roughpricer.pricing.figures import Figure, Term, estimate
from roughpricer.pricing.scenarios import Scenario
from roughpricer.pricing.smiles import smile
from roughpricer.pricing.strikes import MAX_STRIKES


class Price(NamedTuple):
    """An estimate.

    Attributes
    ----------
    value : float
    error : float
        One standard error. It does not cover the time-step bias.
    """

    value: float
    error: float


def checked_contract(contract: object) -> Contract:
    """Return `contract`, if it is one."""
    if isinstance(contract, Contract):
        return contract
    raise check.InputTypeError(
        f"contract must be one such as European(strike, maturity), got {check.shown(contract)}; "
        "for a payoff function use Custom(payoff, maturity)"
    )


def discounted(found: Estimate, discount: float) -> list[Price]:
    """Return each figure's present value."""
    values, errors = found.means[:, 0].tolist(), found.errors(np.ones(1)).tolist()
    return [Price(discount * v, discount * e) for v, e in zip(values, errors, strict=True)]


def warn_if_unresolved(model: RoughBergomi, contract: Contract, found: Estimate, at: int) -> None:
    """Warn where a price rests on so few paths that its error is a guess."""
    if not found.support[at, 0] >= LEAST_SUPPORT:
        check.warn(
            f"too few paths carry the price of {check.shown(contract)}, so it and its error "
            "are unreliable; check its terms against the market's spot, or use more paths"
        )
    else:
        deviation = contract._variance_power * model.eta * contract.maturity**model.hurst
        warn_if_tail_unseen(check.shown(contract), deviation, found.samples)


@overload
def price(
    model: RoughBergomi,
    contract: Contract,
    *,
    market: Market | None = ...,
    engine: MonteCarlo | None = ...,
    progress: bool = ...,
) -> Price: ...
@overload
def price(
    model: RoughBergomi,
    contract: Iterable[Contract],
    *,
    market: Market | None = ...,
    engine: MonteCarlo | None = ...,
    progress: bool = ...,
) -> list[Price]: ...
def price(
    model: RoughBergomi,
    contract: Contract | Iterable[Contract],
    *,
    market: Market | None = None,
    engine: MonteCarlo | None = None,
    progress: bool = False,
) -> Price | list[Price]:
    """Price a contract, or a list of them on the same paths.

    Each maturity has the engine's full number of steps, on the same random numbers. A fixing off
    that grid is simulated at its own time, by a Brownian bridge.

    Parameters
    ----------
    model : RoughBergomi
    contract : contract or list of contracts
        At most 2,000.
    market : Market, optional
        By default, spot 1 and no rates.
    engine : MonteCarlo, optional
        By default, 200,000 paths of 500 steps. A tolerance and extrapolation work on implied vols,
        so they are refused unless all contracts are `European`.
    progress : bool
        Show a bar for long work, if stderr is a terminal.

    Returns
    -------
    Price or list of Price
        Discounted from the maturity.

    Examples
    --------
    >>> model = RoughBergomi(hurst=0.07, eta=1.9, rho=-0.9, xi=0.235**2)
    >>> round(price(model, European(strike=1.0, maturity=1.0)).value, 3)
    0.079
    """
    check.instance("model", model, RoughBergomi)
    market, engine = checked_market(market), checked_engine(engine)
    listed = isinstance(contract, Iterable) and not isinstance(contract, str)
    given: Any = contract if listed else [contract]
    contracts = list(map(checked_contract, given))
    check.whole("the number of contracts", len(contracts), 0, MAX_STRIKES)
    for other in (c for c in contracts if not isinstance(c, European)):
        require_fixed_sizes(engine, type(other).__name__)

    warn_if_past_quotes(model.xi, max((c.maturity for c in contracts), default=0))
    by_maturity: dict[float, dict[int, Any]] = defaultdict(dict)
    for at, item in enumerate(contracts):
        if (left := item._given(market.spot)) is not None:
            by_maturity[left.maturity][at] = left
    prices = dict.fromkeys(range(len(contracts)), Price(0.0, 0.0))
    route = _through_vols if engine.vol_tolerance or engine.extrapolate else _at_fixed_sizes
    for group in by_maturity.values():
        found = route(model, list(group.values()), market, engine, progress)
        prices.update(zip(group, found, strict=True))
    return list(prices.values()) if listed else prices[0]


def _at_fixed_sizes(
    model: RoughBergomi, contracts: list[Any], market: Market, engine: MonteCarlo, progress: bool
) -> list[Price]:
    terms = [Term(1.0, Scenario.of(model), market.spot)]
    with Progress(progress) as bar:
        found = estimate(Runner(engine, bar), market, [Figure(c, terms) for c in contracts])
    for at, contract in enumerate(contracts):
        warn_if_unresolved(model, contract, found, at)
    return discounted(found, float(market.discount(contracts[0].maturity)))


def _through_vols(
    model: RoughBergomi, options: list[Any], market: Market, engine: MonteCarlo, progress: bool
) -> list[Price]:
    strikes, maturity = [option.strike for option in options], options[0].maturity
    found = smile(model, maturity, strikes=strikes, market=market, engine=engine, progress=progress)
    prices = []
    for at, option in enumerate(options):
        if found.status[at] != OK:
            check.warn(f"the vol of {option} is {found.status[at]}")
        values = found.calls if option.kind == "call" else found.puts
        prices.append(Price(float(values[at]), float(found.price_errors[at])))
    return prices
