"""Bringing a few paths' worth of rows to the host, to learn a rule or a size from."""

from collections.abc import Callable
from dataclasses import replace

from roughpricer._arrays import Array, Floats
from roughpricer.backends.selection import get_backend
from roughpricer.contracts.base import Contract
from roughpricer.contracts.batch import Batch
from roughpricer.montecarlo.settings import MonteCarlo, fixed_steps
from roughpricer.schemes.choices import Averaged, Hybrid
from roughpricer.valuation.estimating import engine_for
from roughpricer.valuation.market_paths import MarketPaths
from roughpricer.valuation.quantities import Bump, Quantity
from roughpricer.valuation.tallies import Timeline

#: A bound on the rows times the samples, and so on the memory.
_MOST_VALUES = 2**21


def sample_rows(
    engine: MonteCarlo, base: Bump, contract: Contract, samples: int, read: Callable[[Batch], Array]
) -> Floats:
    """Return what `read` makes of paths on the finest grid, with a column for each path.

    They come from another seed, so that a price never sees the paths that a rule was learnt on.
    """
    timeline = Timeline.of([Quantity(contract, [base], conditioned=False)])
    if timeline.needs.variance and isinstance(engine.scheme, Averaged):
        engine = replace(engine, scheme=Hybrid(), steps=None)
    engine = engine_for(contract, replace(engine, seed=(engine.seed + 1) % 2**64))
    steps = fixed_steps(engine)
    (simulation,) = timeline.simulations([base.model], engine, steps, (1,))
    backend = get_backend(engine.backend)
    block = timeline.block(steps)
    count = min(samples, _MOST_VALUES // timeline.periods // block * block or block)

    def job(part: range) -> Floats:
        *_, draw = next(simulation.draws(backend, part))
        rows = read(MarketPaths(draw, base.market, contract.maturity, conditioned=False))
        return backend.arrays.download(rows).T

    return backend.in_batches(job, range(count), block, 100 * steps + 400 * timeline.rows(steps)).T
