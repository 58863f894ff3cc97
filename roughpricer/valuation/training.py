"""Small samples of paths, brought to the CPU to learn an exercise rule or a hedge from."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from roughpricer._arrays import Array, Floats, power_of_two_below
from roughpricer.contracts.interface import Priceable
from roughpricer.contracts.market_paths import MarketPaths
from roughpricer.engine.runner import backend_for
from roughpricer.engine.settings import MonteCarlo, fixed_steps, sampling_of
from roughpricer.paths.timeline import Timeline
from roughpricer.schemes.blocks import Formula
from roughpricer.schemes.device import Backend
from roughpricer.schemes.hybrid.scheme import Hybrid
from roughpricer.schemes.model_paths import ModelPaths, PathSimulation
from roughpricer.valuation.estimands import Bump, Estimand
from roughpricer.valuation.estimating import engine_for
from roughpricer.valuation.sums import path_block, timeline_of

#: A bound on the dates times the samples, so that each quantity that is read takes 16 MB at most.
_MOST_VALUES = 2**21


def sample_rows(
    engine: MonteCarlo,
    base: Bump,
    contract: Priceable,
    samples: int,
    read: Callable[[MarketPaths], Sequence[Array]],
) -> Floats:
    """Return the rows that `read` computes from fresh paths, with a column for each path.

    The paths come from another seed, so a price never sees those that its rule was learnt on. Fewer
    are drawn where there are many fixings, as `read` gives rows for each.
    """
    timeline = timeline_of([Estimand(contract, [base], conditioned=False)])
    if timeline.needs.variance and engine.scheme.obstacle(timeline):
        engine = replace(engine, scheme=Hybrid(), steps=None)
    engine = engine_for(contract, replace(engine, seed=(engine.seed + 1) % 2**64))
    count = min(samples, _training_samples(timeline, fixed_steps(engine)))
    return rows_by_level(engine, base, timeline, count, read)[0]


def _training_samples(timeline: Timeline, steps: int) -> int:
    """Return the most samples, as a multiple of a power of two, which Sobol points fill best."""
    unit = min(max(power_of_two_below(_MOST_VALUES / 8 / timeline.rows(steps)), 32), 8_192)
    return _MOST_VALUES // timeline.periods // unit * unit or unit


def rows_by_level(
    engine: MonteCarlo,
    base: Bump,
    timeline: Timeline,
    samples: int,
    read: Callable[[MarketPaths], Sequence[Array]],
    strides: tuple[int, ...] = (1,),
) -> list[Floats]:
    """Return the rows that `read` computes, on the nested grid of each of `strides`."""
    steps = fixed_steps(engine)
    (simulation,) = engine.scheme.path_simulations(
        [base.model], timeline, steps, sampling_of(engine, strides)
    )
    formula = Formula[ModelPaths](
        lambda paths: read(MarketPaths(paths, base.market, timeline.maturity, conditioned=False))
    )
    backend = backend_for(engine, samples * steps)
    sizes = path_block(timeline, steps, samples), 100 * steps + 400 * timeline.rows(steps)
    rows = _rows_on(backend, formula, simulation[: len(strides)], samples, *sizes)
    return np.split(rows, len(strides))


def _rows_on(
    backend: Backend,
    formula: Formula[ModelPaths],
    levels: PathSimulation,
    samples: int,
    block: int,
    sample_bytes: int,
) -> Floats:
    def job(part: range) -> Floats:
        drawn: dict[Hashable, Any] = {}
        rows = [formula(plan.on(backend, part, drawn)) for plan in levels]
        return backend.arrays.download(backend.arrays.xp.concat(rows)).T

    return backend.in_batches(job, range(samples), block, sample_bytes).T
