"""Learning a static hedge, by least squares of the payoff on the instruments' payoffs.

The regression runs on plain paths of its own. Three tools of pricing would distort it, so they are
not used: the model's control variates, which are themselves claims at model prices; means over
antithetic pairs; and conditioning, which removes the spot's orthogonal noise.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from roughpricer._arrays import Array, Floats
from roughpricer.contracts.interface import Priceable
from roughpricer.contracts.market_paths import MarketPaths
from roughpricer.engine.runner import backend_for
from roughpricer.engine.settings import MonteCarlo
from roughpricer.marks.surface import Marks
from roughpricer.numerics.sobol import SCRAMBLINGS
from roughpricer.paths.timeline import Timeline
from roughpricer.schemes.averaged.scheme import Averaged
from roughpricer.schemes.blocks import computed
from roughpricer.schemes.device import Backend
from roughpricer.schemes.hybrid.scheme import Hybrid
from roughpricer.valuation.estimands import Bump
from roughpricer.valuation.marking.hedged import Hedged
from roughpricer.valuation.training import rows_by_level

#: An option that pays on fewer paths than this is left out, as its amount would be noise.
_LEAST_PATHS = 16
#: A relative ridge, as an option at a contract's own level may all but repeat its neighbour.
_RIDGE = 1e-7
#: A hedge is part of what a marked price means, so no seed or size of the user's changes it.
_SEED = 2**63 + 23
_SAMPLES = 2**13
_STEPS = 64
#: With no vol of vol, every path has the same variance, and a swap on it would learn no hedge.
_LEAST_ETA = 0.05


@dataclass(frozen=True, eq=False)
class LearntHedge:
    """The amounts of a static hedge, with their noise and their time-step bias.

    Its *claims* are its options, in the order of `terms`, and then its log contracts.
    """

    hedged: Hedged
    amounts: Floats  # by claim
    forwards: Floats  # by date
    explained: float  # the share of the payoff's variance
    #: How far each scrambling of the paths alone would move the amounts: (claims, scramblings).
    scatter: Floats
    payoff_range: tuple[float, float]  # its floor and its cap, which may be infinite
    #: The amounts less those of the continuous-time model, on each scrambling.
    bias: Floats

    @property
    def terms(self) -> tuple[Floats, Floats]:
        """Each option's maturity and log-strike."""
        strikes = self.hedged.strikes
        return np.repeat(self.hedged.dates, strikes.shape[1]), np.log(strikes.ravel())


def _range_of(values: Floats) -> tuple[float, float]:
    """Return a payoff's floor and cap, or infinities. An extreme counts if many paths pay it."""
    floor, cap = (
        float(extreme) if np.count_nonzero(values == extreme) >= _LEAST_PATHS else otherwise
        for extreme, otherwise in ((values.min(), -np.inf), (values.max(), np.inf))
    )
    return floor, cap


def _regressed(backend: Backend, hedged: Hedged, values: Floats, states: Floats) -> LearntHedge:
    """Regress a payoff's `values` on the instruments, given the `Hedged.states` of its paths."""
    count = len(values)
    claims = hedged.strikes.size + len(hedged.log_places)
    dates = len(hedged.dates)
    centred = values - values.mean()
    rows = computed(
        backend, lambda arrays, x: hedged.instruments(arrays, x[:dates, :], x[dates:, :]), states
    )
    paying = np.array([np.count_nonzero(row != 0) for row in rows]) >= _LEAST_PATHS
    rows -= (rows @ np.full(count, 1 / count))[:, None]
    kept = np.ix_(paying, paying)
    covariance = (rows @ rows.T / count)[kept]
    inverse = np.zeros((len(rows), len(rows)))
    inverse[kept] = np.linalg.inv(covariance + np.diag(_RIDGE * np.diag(covariance) + 1e-30))
    amounts = inverse @ (rows @ centred / count)
    residuals = centred - amounts @ rows
    dealt = residuals.reshape(-1, SCRAMBLINGS)
    scores = np.einsum("ips,ps->is", rows.reshape(-1, *dealt.shape), dealt)
    explained = 1 - residuals @ residuals / total if (total := centred @ centred) > 0 else 1.0
    scatter = inverse[:claims] @ scores * (SCRAMBLINGS / count)
    forwards = amounts[claims:][:dates]
    extremes = _range_of(values)
    return LearntHedge(
        hedged, amounts[:claims], forwards, float(explained), scatter, extremes, 0 * scatter
    )


def _learnt_together(
    engine: MonteCarlo, hedges: Sequence[Hedged], bumps: Sequence[Bump], for_prices: bool
) -> list[LearntHedge]:
    """Learn hedges that share a model and their dates, on the same paths."""
    first = hedges[0]
    model = bumps[0].model
    base = bumps[0]._replace(model=model.with_("eta", max(model.eta, _LEAST_ETA)))
    timeline = Timeline(first.maturity, first.needs(conditioned=False))
    scheme = Hybrid() if Averaged().obstacle(timeline) else Averaged()
    engine = MonteCarlo(
        seed=_SEED, steps=_STEPS, scheme=scheme, backend=engine.backend, threads=engine.threads
    )

    def read(paths: MarketPaths) -> list[Array]:
        payoffs = (
            hedged.value_on(replace(paths, market=bump.market)).values
            for hedged, bump in zip(hedges, bumps, strict=True)
        )
        return [*payoffs, *first.states(paths)]

    def regressed(rows: Floats) -> list[LearntHedge]:
        rows = rows.astype(float, order="C")
        backend = backend_for(engine, _SAMPLES * _STEPS)
        states = rows[len(hedges) :]
        return [_regressed(backend, *pair, states) for pair in zip(hedges, rows, strict=False)]

    if not for_prices:  # in a Greek, most of the hedge's noise and bias cancel between the bumps
        return regressed(*rows_by_level(engine, base, timeline, _SAMPLES, read))
    # The grid of half the steps measures the bias, as it does for a smile at fixed sizes.
    levels = scheme.smile_levels(model.hurst, _STEPS, False, None)
    samples = _SAMPLES * (4 if first.contract.is_hard_to_hedge else 1)
    rows = rows_by_level(engine, base, timeline, samples, read, levels.strides[:2])
    results = []
    for fine, coarse in zip(*map(regressed, rows), strict=True):
        gap = (coarse.amounts - fine.amounts)[:, None] + coarse.scatter - fine.scatter
        results.append(replace(fine, bias=levels.bias_weights[0, 1] * gap))
    return results


def learn(
    engine: MonteCarlo, marks: Marks, cases: Sequence[tuple[Priceable, Bump]], for_prices: bool
) -> list[LearntHedge]:
    """Learn a hedge for each contract under its bump. Those that can do so share their paths."""
    hedges = [Hedged.of(contract, marks, bump.market) for contract, bump in cases]
    groups = defaultdict(list)
    for at, (hedged, (_, bump)) in enumerate(zip(hedges, cases, strict=True)):
        key = bump.model.key, hedged.needs(conditioned=False), tuple(hedged.dates)
        groups[key].append(at)
    results: dict[int, LearntHedge] = {}
    for members in groups.values():
        together = [hedges[at] for at in members], [cases[at][1] for at in members]
        results.update(zip(members, _learnt_together(engine, *together, for_prices), strict=True))
    return [results[at] for at in range(len(cases))]
