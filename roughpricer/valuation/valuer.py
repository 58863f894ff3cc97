"""`Valuer`, which takes contracts to prices for one call of `price`, `greeks` or `book`.

A contract becomes a `Trade`, which is what is left of it today. A trade gives estimands, for its
price and its Greeks. Those are simulated together, and each estimate is read as a `Price`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from roughpricer import _checks as check
from roughpricer._parallel import one_blas_thread
from roughpricer._progress import Progress
from roughpricer._times import DAYS_PER_YEAR
from roughpricer.contracts.base import Contract
from roughpricer.contracts.bermudan import American
from roughpricer.contracts.hedges import OnVix, VixOption
from roughpricer.contracts.interface import Ended, Ending, Priceable
from roughpricer.contracts.terminal import QuotedAmerican, Terminal
from roughpricer.engine import settings
from roughpricer.engine.runner import Runner
from roughpricer.engine.settings import MonteCarlo
from roughpricer.marks.setting import Setting
from roughpricer.marks.vix import NO_VIX_QUOTES, VixMarks
from roughpricer.model.bumped_market import BumpedMarket
from roughpricer.model.curve import swap_vol, warn_of_fit
from roughpricer.model.dynamics import Dynamics
from roughpricer.model.listings import NO_LISTINGS
from roughpricer.model.origin import origin_of
from roughpricer.statistics.regression import warn_if_tail_unseen
from roughpricer.statistics.status import OK, too_few_steps
from roughpricer.statistics.tolerance import MOST_BUDGETS
from roughpricer.valuation.estimands import Bump, Estimand
from roughpricer.valuation.estimating import can_condition, engine_for, estimate
from roughpricer.valuation.history import read_history
from roughpricer.valuation.marking.marker import BARE_SHARE, Marker
from roughpricer.valuation.marking.vix import marked_on_vix
from roughpricer.valuation.results import Price
from roughpricer.valuation.sums import FEW_PATHS, Estimated
from roughpricer.valuation.through_vols import goes_through_vols, through_vols
from roughpricer.valuation.training import sample_rows

#: The most contracts in one call, as the sums of all are held at once.
MAX_CONTRACTS = 2_000
#: If a price's bias is uncertain by more than this share of it, its status says "too few steps".
_MOST_DOUBT = 0.05


@dataclass(frozen=True, eq=False)
class Trade:
    """A contract that is ready to price.

    `given` is the user's, and `live` is what is left of it today. If nothing is, `live` is None,
    and `ending` and `status` say why.
    """

    given: Contract
    live: Priceable | None
    status: str = OK
    tolerance: float = 0.0
    budget: float = 1.0
    ending: Ending | None = None

    @property
    def name(self) -> str:
        """The contract in a few words, for a message."""
        strike = getattr(self.given, "strike", None)
        maturity = self.given.maturity
        when = f"{maturity:.4g} years" if isinstance(maturity, float) else maturity
        return f"the {type(self.given).__name__}{f' at {strike:g}' if strike else ''} to {when}"


def checked_contracts(given: Any) -> tuple[list[Contract], bool]:
    """Return a contract or a list of them as a list, and whether it was one."""
    listed = isinstance(given, Iterable) and not isinstance(given, str)
    contracts = list(given) if listed else [given]
    for contract in contracts:
        if not isinstance(contract, Contract):
            raise check.InputTypeError(
                "contract must be one such as European(strike, maturity), got "
                f"{check.shown(contract)}; for a payoff function use Custom(payoff, maturity)"
            )
    check.whole("the number of contracts", len(contracts), 0, MAX_CONTRACTS)
    return contracts, listed


class Valuer:
    """A model, a market and an engine, in which trades are made ready and priced."""

    def __init__(
        self,
        model: Any,
        market: Any,
        engine: Any,
        history: Any,
        progress: Progress,
        intraday: bool = False,
    ) -> None:
        self.model, self.market, self.marks = Setting.of(model, market)
        self._vix_marks: VixMarks | None = model.vix_marks if self.marks else None
        self.engine: MonteCarlo = settings.checked_engine(engine)
        close = None if check.instance("intraday", intraday, bool) else self.market.close
        bumped = BumpedMarket(self.market, self.market.spot, close)
        self.base = Bump(1.0, Dynamics.of(self.model), bumped)
        self._history = read_history(history, self.market)
        self.runner = Runner(self.engine, progress)
        self.marker = self.marks and Marker(self.runner, self.base, self.marks)

    def _as_quoted(self, contract: Contract) -> Contract:
        """Return a contract dated from today, with the expiry and style of the listed options."""
        listings = origin_of(self.market).listings
        vix_marks = self._vix_marks
        if isinstance(contract, OnVix):
            listings = vix_marks.listings if vix_marks else NO_LISTINGS
        elif isinstance(contract, American) and self.marks and listings.is_american:
            contract = QuotedAmerican(contract.strike, contract.maturity, contract.kind)
        dated = contract.seen_from(replace(self._history, listings=listings))
        if isinstance(dated, OnVix) and vix_marks and dated.maturity:
            return marked_on_vix(dated, vix_marks, self.base.model, self.runner)
        return dated

    def trade(self, contract: Contract) -> Trade:
        """Read a contract's times and its past, warn of odd terms, and choose its tolerance."""
        engine = self.engine
        spot = self.market.spot
        try:
            dated = self._as_quoted(contract)
            vol = swap_vol(self.model.xi, dated.maturity or 1 / DAYS_PER_YEAR)
            for slip in dated.slips(spot, vol):
                check.warn(slip)
            live = dated.in_market(self.base.market)
        except Ended as reason:
            return Trade(contract, None, str(reason), ending=reason.ending)
        if self.marks and live.maturity:
            self.marks.at(np.array([live.maturity]))  # refuses one past their end, before any work
        if self.marks and isinstance(live, Terminal):
            origin_of(self.model.xi, self.market).warn(of_model=False)
        else:  # marks bring a swap to the quotes' own strip
            swaps = live.variance_power > 0 and not self.marks
            warn_of_fit(self.model.xi, self.market, live.maturity, of_swaps=swaps)
        live = self._trained(live, self.base)
        engine_for(live, engine)  # refuses a scheme that cannot price it, before any work
        default = settings.DEFAULT_PRICE_TOLERANCE * live.natural_size(spot, vol)
        default /= BARE_SHARE if self.marks else 1  # so the bare part is the bare model's price
        tolerance = engine.price_tolerance or default
        # The work grows as the inverse square of the tolerance.
        budget = min(max(default / tolerance, 1) ** 2, MOST_BUDGETS)
        return Trade(contract, live, OK, tolerance, budget)

    @one_blas_thread
    def _trained(self, contract: Priceable, where: Bump) -> Priceable:
        any_grid = settings.is_unsized(self.engine) or self.engine.scheme.follows_fixings
        if not contract.maturity:
            return contract
        return contract.trained(partial(sample_rows, self.engine, where), any_grid=any_grid)

    def shifted_estimand(self, trade: Trade, where: Bump) -> Estimand | None:
        """Return a trade's price after a move today, as an estimand; None if that knocks it out."""
        assert trade.live is not None
        if not trade.live.maturity and where.market.close is not None:
            where = self.base  # it was over before the move
        try:
            left = trade.live.in_market(where.market)
        except Ended:
            return None
        return replace(
            self.price_estimand(trade),
            contract=self._trained(left, where),
            bumps=[where],
        )

    def price_estimand(self, trade: Trade) -> Estimand:
        """Return a live trade's price as an estimand."""
        assert trade.live is not None
        # At plain fixed sizes the payoff is the paper's, as it stands on the paths.
        engine = self.engine
        refined = settings.is_unsized(engine) or engine.extrapolate or engine.scheme.extrapolates
        conditioned = can_condition(engine, self.model.rho) and bool(refined)
        return Estimand(
            trade.live, [self.base], conditioned, tolerance=trade.tolerance, budget=trade.budget
        )

    @one_blas_thread
    def estimate(
        self,
        estimands: Sequence[Estimand],
        engine: MonteCarlo | None = None,
        *,
        for_totals: bool = False,
    ) -> dict[Estimand, Estimated]:
        """Run estimands on shared random numbers, with this call's engine or another.

        With `for_totals`, each result is sure to have its `replicates`.
        """
        runner = self.runner.using(engine or self.engine)
        if self.marker:
            return self.marker.estimate(runner, estimands)
        by_vol = [
            each for each in estimands if engine is None and goes_through_vols(each, self.engine)
        ]
        rest = estimands if for_totals else [each for each in estimands if each not in by_vol]
        results = dict(zip(rest, estimate(runner, rest), strict=True))
        for estimand, found in through_vols(runner, self.model, self.market, by_vol).items():
            results[estimand] = replace(found, replicates=results.get(estimand, found).replicates)
        return results

    def prices(self, estimand: Estimand, estimated: Estimated) -> list[Price]:
        """Return each row of an estimate as a `Price`, with its status."""
        found = estimated.found
        engine = engine_for(estimand.contract, self.engine)
        status = found.status
        if settings.is_unsized(engine) and not goes_through_vols(estimand, engine):
            status = engine.scheme.price_policy.statuses(found, estimand.tolerance, "{:.2g}".format)
        elif estimand.is_price and status[0] == OK:
            sure_to = max(
                _MOST_DOUBT * abs(found.values[0]), found.errors[0] / 2, estimand.tolerance
            )
            if found.bias_doubts[0] > sure_to:
                status = np.array([too_few_steps(f"{abs(found.stated_bias[0]):.2g}")], object)
        rows = zip(found.values, found.errors, found.stated_bias, status, strict=True)
        return [
            Price(float(value), float(error), float(bias), text, estimated.run)
            for value, error, bias, text in rows
        ]

    def price(self, trade: Trade, estimand: Estimand, estimated: Estimated) -> Price:
        """Return a trade's price with its details, and warn if it falls short."""
        contract = estimand.contract
        name = trade.name
        price = self.prices(estimand, estimated)[0]
        if price.status == FEW_PATHS:
            check.warn(
                f"too few paths carry the price of {name}, so it and its error are unreliable; "
                "check its terms against the market's spot, or use more paths"
            )
        elif price.status != OK:
            check.warn(f"the price of {name} is {price.status}")
        elif price.run and contract.variance_power:
            std = self.base.model.log_variance_std(contract.maturity)
            warn_if_tail_unseen(name, contract.variance_power * std, estimated.found.samples)
        if price.run and contract.maturity and contract.needs_paths:
            self.base.model.warn_of_link(contract.maturity, price.run.paths)
        discount = float(self.market.discount(contract.maturity))
        details = contract.details(price.value / discount, estimated.extras / discount)
        status = price.status
        if self.marks and isinstance(contract, OnVix) and status == OK:
            status = self._vix_status(contract)
        price = Price(*price, price.bias, status, price.run, details)
        return self.marker.report(estimand, price) if self.marker else price

    def _vix_status(self, contract: OnVix) -> str:
        if self._vix_marks is None:
            check.warn(NO_VIX_QUOTES.partition(": ")[2])
            return NO_VIX_QUOTES
        strike = contract.strike if isinstance(contract, VixOption) else None
        return self._vix_marks.status(contract.maturity, strike)


def ended_price(trade: Trade) -> Price:
    """Return the price of a trade that has nothing left to pay."""
    if trade.ending in (Ending.MATURED, Ending.CALLED):
        check.warn(f"{trade.name} is worth 0, as it has {trade.status}")
    return Price(0.0, 0.0, status=trade.status)
