"""Bringing a few paths' worth of rows to the host, to learn a rule or a size from."""

from collections.abc import Callable
from dataclasses import replace

from roughpricer._arrays import Array, Floats
from roughpricer.contracts.interface import Priceable
from roughpricer.contracts.market_paths import MarketPaths
from roughpricer.engine.runner import backend_for
from roughpricer.engine.settings import MonteCarlo, fixed_steps, sampling_of
from roughpricer.schemes.hybrid.scheme import Hybrid
from roughpricer.valuation.estimating import engine_for
from roughpricer.valuation.measures import Bump, Measure
from roughpricer.valuation.sums import path_block, timeline_of

#: A bound on the rows times the samples, and so on the memory.
_MOST_VALUES = 2**21


def sample_rows(
    engine: MonteCarlo,
    base: Bump,
    contract: Priceable,
    samples: int,
    read: Callable[[MarketPaths], Array],
    *,
    bounded: bool = True,
) -> Floats:
    """Return what `read` makes of paths on the finest grid, with a column for each path.

    They come from another seed, so that a price never sees the paths that a rule was learnt on.
    If `bounded`, fewer are drawn where there are many fixings, as `read` gives rows for each.
    """
    timeline = timeline_of([Measure(contract, [base], conditioned=False)])
    if timeline.needs.variance and engine.scheme.obstacle(timeline):
        engine = replace(engine, scheme=Hybrid(), steps=None)
    engine = engine_for(contract, replace(engine, seed=(engine.seed + 1) % 2**64))
    steps = fixed_steps(engine)
    (simulation,) = engine.scheme.path_simulations(
        [base.model], timeline, steps, sampling_of(engine)
    )
    backend = backend_for(engine, samples * steps)
    block = path_block(timeline, steps)
    count = (
        min(samples, _MOST_VALUES // timeline.periods // block * block or block)
        if bounded
        else samples
    )

    def job(part: range) -> Floats:
        *_, simulated = next(simulation.paths(backend, part))
        rows = read(MarketPaths(simulated, base.market, contract.maturity, conditioned=False))
        return backend.arrays.download(rows).T

    return backend.in_batches(job, range(count), block, 100 * steps + 400 * timeline.rows(steps)).T
