"""Learning a static hedge: a regression of the payoff on the instruments, over paths of its own.

Three things would bend it, and are kept out: the model's control variates, which are claims at
model prices; means over antithetic pairs; and conditioning, which strips the spot's own noise.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from roughpricer._arrays import Array, Floats
from roughpricer.contracts.interface import Priceable
from roughpricer.contracts.market_paths import MarketPaths
from roughpricer.engine.settings import MonteCarlo
from roughpricer.marks.surface import Marks
from roughpricer.numerics.sobol import SCRAMBLINGS
from roughpricer.valuation.marking.hedged import Hedged
from roughpricer.valuation.marking.model_smiles import model_key
from roughpricer.valuation.measures import Bump
from roughpricer.valuation.training import sample_rows

#: An option that pays on fewer paths than this is left out.
_LEAST_PATHS = 16
_RIDGE = 1e-7
#: A hedge is part of what a marked price means, so no seed or size of the user's changes it.
_SEED, _SAMPLES, _STEPS = 2**63 + 22, 2**13, 16


@dataclass(frozen=True, eq=False)
class Learnt:
    """A hedge, and how its amounts scatter over the scramblings of the paths."""

    hedged: Hedged
    amounts: Floats  # of the options, in the order of `terms`
    forwards: Floats  # by date
    explained: float  # the share of the payoff's variance
    scatter: Floats  # (options, scramblings)

    @property
    def terms(self) -> tuple[Floats, Floats]:
        """Each option's maturity and log-strike."""
        strikes = self.hedged.strikes
        return np.repeat(self.hedged.dates, strikes.shape[1]), np.log(strikes.ravel())


def _regressed(hedged: Hedged, values: Floats, ratios: Floats, gains: Floats) -> Learnt:
    count, options = len(values), hedged.strikes.size
    rows, centred = hedged.instruments(ratios, gains), values - values.mean()
    paying, means = np.count_nonzero(rows, axis=1), rows.mean(axis=1)
    rows -= means[:, None]
    mixes = hedged.bundles()
    mixes = mixes[:, paying @ (mixes > 0) >= _LEAST_PATHS]
    covariance = mixes.T @ (rows @ rows.T / count) @ mixes
    inverse = mixes @ np.linalg.solve(
        covariance + np.diag(_RIDGE * np.diag(covariance) + 1e-30), mixes.T
    )
    amounts = inverse @ (rows @ centred / count)
    residuals = centred - amounts @ rows
    dealt = residuals.reshape(-1, SCRAMBLINGS)
    scores = np.einsum("ips,ps->is", rows.reshape(-1, *dealt.shape), dealt)
    explained = 1 - residuals @ residuals / total if (total := centred @ centred) > 0 else 1.0
    scatter = inverse[:options] @ scores * (SCRAMBLINGS / count)
    return Learnt(
        hedged, amounts[:options], amounts[options:][: len(hedged.dates)], float(explained), scatter
    )


def learn(
    engine: MonteCarlo, marks: Marks, cases: Sequence[tuple[Priceable, Bump]], for_prices: bool
) -> list[Learnt]:
    """Learn a hedge for each contract under its bump. Those that can do so share their paths."""
    engine = MonteCarlo(seed=_SEED, steps=_STEPS, backend=engine.backend, threads=engine.threads)
    hedges = [Hedged.of(contract, marks, bump.market) for contract, bump in cases]
    groups = defaultdict(list)
    for at, (hedged, (_, bump)) in enumerate(zip(hedges, cases, strict=True)):
        groups[model_key(bump.model), hedged.needs(conditioned=False), tuple(hedged.dates)].append(
            at
        )
    results: dict[int, Learnt] = {}
    for members in groups.values():
        first = hedges[members[0]]

        def read(paths: MarketPaths, first: Hedged = first, members: list[int] = members) -> Array:
            in_markets = (
                (cases[at][0], replace(paths, market=cases[at][1].market)) for at in members
            )
            rows = (
                *(contract.value_on(seen).values for contract, seen in in_markets),
                *first.states(paths),
            )
            return paths.arrays.xp.concat(list(map(paths.arrays.widened, rows)))

        # In a Greek, most of the hedge's noise cancels between the bumps.
        samples = _SAMPLES * (4 if for_prices and first.contract.is_hard_to_hedge else 1)
        rows = sample_rows(engine, cases[members[0]][1], first, samples, read, bounded=False)
        ratios, gains = np.split(rows[len(members) :].astype(float, order="C"), 2)
        results |= {
            at: _regressed(hedges[at], values, ratios, gains)
            for at, values in zip(members, rows, strict=False)
        }
    return [results[at] for at in range(len(cases))]
