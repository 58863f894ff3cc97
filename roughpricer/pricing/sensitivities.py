"""Greeks, by formula where conditioning gives one, and else by bumps on common random numbers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Floats
from roughpricer._progress import Progress
from roughpricer.contracts.base import Contract
from roughpricer.contracts.terminal import Terminal
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.curve import Curve, ForwardVariance, cell_variances, variance_at
from roughpricer.model.market import Market, checked_market
from roughpricer.montecarlo.blocks import Runner
from roughpricer.montecarlo.euler_planning import grid
from roughpricer.montecarlo.settings import (
    DEFAULT_STEPS,
    MonteCarlo,
    checked_engine,
    require_fixed_sizes,
)
from roughpricer.pricing.figures import Figure, Term, estimate
from roughpricer.pricing.prices import Price, checked_contract, discounted, warn_if_unresolved
from roughpricer.pricing.scenarios import Scenario
from roughpricer.schemes.covariance import cell_means

if TYPE_CHECKING:
    import pandas as pd

#: Weights by multiple of the bump, for first and second derivatives. All are of second order.
_CENTRAL = ({1: 0.5, -1: -0.5}, {1: 1.0, 0: -2.0, -1: 1.0})
_ONE_SIDED = ({0: -1.5, 1: 2.0, 2: -0.5}, {0: 2.0, 1: -5.0, 2: 4.0, 3: -1.0})
#: The spot's bump is in deviations of its log, the vol's is relative, and the others are absolute.
_BUMPS = {"spot": 0.05, "vol": 0.02, "hurst": 0.005, "eta": 0.02, "rho": 0.01}
#: A payoff that conditioning has smoothed takes tiny bumps with no more noise. A bump to one side
#: is then good to about 0.1%, and costs half as much.
_SMOOTH_SHARE, _FORWARD = 0.025, {1: 1.0, 0: -1.0}
_LEAST_FREE_VARIANCE = 1e-4  # of 1 - rho**2; below it the conditional law is almost a point


@dataclass(frozen=True)
class Greeks:
    """A price and its sensitivities, each a `Price`: a value with its standard error.

    All are plain derivatives, per unit of the input: divide `vega` by 100 for one vol point.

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
    hurst, eta, rho : Price
        In each of the model's parameters.
    bucket_vegas : tuple of Price
        In the forward vol of each piece of a `ForwardVariance`; empty for other curves.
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

    def to_frame(self) -> "pd.DataFrame":
        """Return a table of `quantity`, `value` and `error`."""
        import pandas as pd

        rows = [(name, *found) for name, found in named_prices(self).items()]
        return pd.DataFrame(rows, columns=["quantity", *Price._fields])


def named_prices(result: Greeks) -> dict[str, Price]:
    """Return every number of a result by name."""
    named = {name: value for name, value in vars(result).items() if isinstance(value, Price)}
    return named | {f"bucket_vegas[{at}]": vega for at, vega in enumerate(result.bucket_vegas)}


def greeks(
    model: RoughBergomi,
    contract: Contract,
    *,
    market: Market | None = None,
    engine: MonteCarlo | None = None,
    progress: bool = False,
) -> Greeks:
    """Price a contract and give its sensitivities.

    Parameters
    ----------
    model : RoughBergomi
    contract : contract
    market, progress
        As for `price`.
    engine : MonteCarlo, optional
        By default, 200,000 paths of 500 steps. A tolerance and extrapolation are refused.

    Returns
    -------
    Greeks

    Examples
    --------
    >>> from roughpricer import European
    >>> model = RoughBergomi(hurst=0.07, eta=1.9, rho=-0.9, xi=0.235**2)
    >>> found = greeks(model, European(strike=1.0, maturity=1.0))
    >>> found.min_variance_delta.value < found.delta.value
    True
    """
    check.instance("model", model, RoughBergomi)
    market, engine = checked_market(market), checked_engine(engine)
    require_fixed_sizes(engine, "greeks")
    ends = model.xi.times if isinstance(model.xi, ForwardVariance) else ()
    prices, left = [], checked_contract(contract)._given(market.spot)
    if left is not None:
        bumps = _Bumps(model, left, market.spot, engine)
        live = sum(start < left.maturity for start in (0.0, *ends)[:-1])
        figures = [Figure(left, terms) for terms in bumps.all_terms(live)]
        with Progress(progress) as bar:
            found = estimate(Runner(engine, bar), market, figures)
        warn_if_unresolved(model, left, found, 0)
        prices = discounted(found, float(market.discount(left.maturity)))
    prices += [Price(0.0, 0.0)] * (8 + len(ends) - len(prices))
    return Greeks(*prices[:8], tuple(prices[8:]))  # type: ignore[call-arg, arg-type]


def _shifted(xi: Curve, shifts: Floats | float) -> Curve:
    """Add to the forward vol: one number, or one for each piece."""
    if isinstance(xi, ForwardVariance):
        return xi._with_variances((np.sqrt(xi.variances) + shifts) ** 2)
    if callable(xi):
        return lambda times: (np.sqrt(variance_at(xi, times)) + shifts) ** 2
    return float((np.sqrt(xi) + shifts) ** 2)


class _Bumps:
    """The terms of each Greek."""

    def __init__(
        self, model: RoughBergomi, contract: Contract, spot: float, engine: MonteCarlo
    ) -> None:
        self._base, self._contract, self._spot = Scenario.of(model), contract, spot
        steps = engine.steps or DEFAULT_STEPS
        self._dt = contract.maturity / steps
        self._cells = cell_variances(model.xi, grid(contract.maturity, steps))
        conditioned = engine.estimator == "controlled" and 1 - model.rho**2 > _LEAST_FREE_VARIANCE
        self._smooth = conditioned and isinstance(contract, Terminal)

    def all_terms(self, buckets: int) -> list[list[Term]]:
        """List the figures in the order of `Greeks`."""
        base, delta = self._base, self._in_spot(1)
        vols = np.sqrt(self._cells / self._dt)
        shift = _BUMPS["vol"] * max(vols.min(), 0.05 * vols.mean())
        figures = [
            delta,
            self._in_spot(2),
            delta + self._spot_vol_hedge(),
            self._derivative(lambda h: replace(base, xi=_shifted(base.xi, h)), shift),
            *map(self._in_parameter, ("hurst", "eta", "rho")),
            *map(self._bucket, range(buckets)),
        ]
        anchor = Term(0.0, base, self._spot)
        return [[Term(1.0, base, self._spot)], *([anchor, *terms] for terms in figures)]

    def _derivative(
        self, bumped: Callable[[float], Scenario], size: float, *, one_sided: bool = False
    ) -> list[Term]:
        stencil = (_ONE_SIDED if one_sided else _CENTRAL)[0]
        if self._smooth:
            size, stencil = _SMOOTH_SHARE * size, _FORWARD
        return [
            Term(weight / size, bumped(multiple * size) if multiple else self._base, self._spot)
            for multiple, weight in stencil.items()
        ]

    def _in_spot(self, order: int) -> list[Term]:
        spot, contract = self._spot, self._contract
        if self._smooth:
            return [Term(1.0, self._base, spot, order)]
        size, stencils = spot * _BUMPS["spot"] * min(self._cells.sum() ** 0.5, 1.0), _CENTRAL
        # The value has a kink at a barrier, so bumps keep to this side of it.
        for blocked in (size, -size):
            if contract._given(spot + blocked) is not contract:
                size, stencils = -blocked, _ONE_SIDED
        return [
            Term(weight / size**order, self._base, spot + multiple * size)
            for multiple, weight in stencils[order - 1].items()
        ]

    def _in_parameter(self, name: str) -> list[Term]:
        value, size = getattr(self._base, name), _BUMPS[name]
        if name == "hurst":
            size = min(size, value / 10)
        if at_edge := name == "rho" and abs(value) + size > 1:
            size = -np.copysign(size, value)
        return self._derivative(
            lambda h: replace(self._base, **{name: value + h}), size, one_sided=at_edge
        )

    def _bucket(self, piece: int) -> list[Term]:
        base, xi = self._base, self._base.xi
        assert isinstance(xi, ForwardVariance)
        chosen, size = np.arange(len(xi.times)) == piece, _BUMPS["vol"] * xi.variances[piece] ** 0.5
        return self._derivative(lambda h: replace(base, xi=_shifted(xi, h * chosen)), size)

    def _spot_vol_hedge(self) -> list[Term]:
        """Follow dW, which takes xi(t) up by ``eta sqrt(2 H) t**alpha dW`` of itself."""
        base, alpha = self._base, self._base.hurst - 0.5
        kernel = self._dt**alpha * cell_means(alpha, np.arange(1.0, len(self._cells) + 1))
        size = _BUMPS["vol"] / np.sqrt(kernel.mean() * kernel.max())
        spot_vol = self._spot * np.sqrt(check.positive("xi near time 0", self._cells[0] / self._dt))
        scale = base.rho * base.eta * np.sqrt(2 * base.hurst) / spot_vol
        terms = self._derivative(lambda h: replace(base, factors=np.exp(h * kernel)), size)
        return [term._replace(weight=scale * term.weight) for term in terms if scale]
