"""The sizes of a run of the projected scheme, and its sums over all its paths."""

import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Flags, Floats, power_of_two_below, round_up
from roughpricer._memory import usable_bytes
from roughpricer._parallel import Pieces, thread_count
from roughpricer.backends.selection import get_backend
from roughpricer.engine.settings import MonteCarlo, Unchosen
from roughpricer.numerics.lookup import NODES
from roughpricer.numerics.sobol import MAX_SAMPLES, SCRAMBLINGS
from roughpricer.schemes.averaged.scheme import Averaged
from roughpricer.schemes.device import Backend
from roughpricer.schemes.projected.plan import (
    ROUTES,
    OptionSums,
    ProjectedPlan,
)
from roughpricer.schemes.projected.sampling import STRIDE, drawn

#: The default sizes of `implied_vols`. docs/surfaces.md has the errors that they give.
USUAL_PATHS = 8_192
USUAL_STEPS = 64
#: Steps are rounded up to a multiple of this, as the coarse grid needs a multiple of four cells.
_STEPS_UNIT = 4 * STRIDE
#: A plan's size grows as the square of its steps.
_MOST_STEPS = 2_048
#: A task is a few smiles that one thread prices. Its plans hold about this many numbers, or 32 MB.
_TASK_VALUES = 2**22
#: Its paths times steps times strikes are at most this, so that an interrupt is soon heard.
_TASK_WORK = 2**31
#: Under a link, the derivatives in its tables take at most this much more.
_TASK_TABLE_BYTES = 100 * 2**20
#: A time step of this many options costs about as much as one of a smile by the other schemes.
_OPTIONS_PER_STEP = 16
#: The Brownian increments that are held at once, which take 16 MB.
_MOST_INCREMENTS = 2**21
#: The sum that is given to a strike that no path reaches, relative to the plan's guess at its
#: price. An optimiser can step back from an approximate vol, but not from a NaN.
_LEAST_SUM = 1e-200
_drawing = threading.Lock()


def with_projected_sizes(engine: MonteCarlo) -> MonteCarlo:
    """Return a user's engine with its paths and steps set. Refuse settings that do not apply."""
    refused = {
        "vol_tolerance": engine.vol_tolerance is not None,
        "price_tolerance": engine.price_tolerance is not None,
        "extrapolate": engine.extrapolate is False,
        "estimator": engine.estimator == "plain",
        "scheme": not isinstance(engine.scheme, Unchosen | Averaged),
    }
    for name in filter(refused.get, refused):
        raise check.InputError(
            f"{name} = {getattr(engine, name)} does not apply to implied_vols, which runs its own "
            "scheme at fixed sizes; leave it out and set paths and steps, or use surface"
        )
    paths = check.whole("paths", engine.paths or USUAL_PATHS, 1, MAX_SAMPLES)
    steps = check.whole("steps", engine.steps or USUAL_STEPS, 1, _MOST_STEPS)
    return replace(
        engine, paths=round_up(paths, ROUTES * SCRAMBLINGS), steps=round_up(steps, _STEPS_UNIT)
    )


def smiles_at_once(engine: MonteCarlo, strikes: int, columns: int, *, is_linked: bool) -> int:
    """Return how many smiles make a task, with a Jacobian of so many columns."""
    assert engine.paths and engine.steps
    values = engine.steps * (6 * strikes + engine.steps + is_linked * 12 * NODES) * (1 + columns)
    most = min(_TASK_VALUES // values, _TASK_WORK // (engine.paths * engine.steps * strikes))
    if is_linked and columns:
        most = min(most, _TASK_TABLE_BYTES // _table_derivative_bytes(engine, strikes))
    return max(most, 1)


def _table_derivative_bytes(engine: MonteCarlo, strikes: int) -> int:
    """Return the size of a smile's derivatives in a link's tables. Refuse any that do not fit."""
    assert engine.steps
    # The fine grid has four tables for each route. The coarse grid and a sum add half as much.
    strike_bytes = engine.steps * NODES * 4 * ROUTES * 8 * 3 // 2
    most = usable_bytes() // (strike_bytes * thread_count(engine.threads))
    if strikes > most:
        raise check.InputError(
            f"under a link, a gradient at {strikes:,} strikes with steps = {engine.steps:,} needs "
            f"over half this machine's memory; ask for at most {most:,} strikes in a call, or use "
            "fewer steps or threads"
        )
    return strikes * strike_bytes


class LevelSums(NamedTuple):
    """The options' sums on one grid. A *route* is one way of leading paths to a strike."""

    by_scrambling: Floats  # the values, over all the routes
    is_reached: Flags
    routes: list[OptionSums]

    @classmethod
    def of(cls, routes: list[OptionSums]) -> Self:
        """Add up the routes' sums, with a floor for the strikes that no path reaches."""
        values = np.sum([route.by_scrambling for route in routes], axis=0)
        is_unreached = values.sum(axis=-1) < _LEAST_SUM
        values[is_unreached] = _LEAST_SUM * (np.arange(SCRAMBLINGS) == 0)
        return cls(values, ~is_unreached, routes)


class Sampler(NamedTuple):
    """The backend, the seed and the number of paths of a run of the projected scheme."""

    backend: Backend
    seed: int
    paths: int

    @classmethod
    def of(cls, engine: MonteCarlo, options: int) -> Self:
        """Return the sampler of an engine `with_projected_sizes`, for so many options."""
        assert engine.paths and engine.steps
        work = options * engine.paths * engine.steps / _OPTIONS_PER_STEP
        return cls(
            get_backend(engine.backend, work, "projected", "float64"), engine.seed, engine.paths
        )

    def sums(self, plans: Sequence[ProjectedPlan]) -> tuple[list[LevelSums], Floats]:
        """Return each level's sums, and those of the paths' weights in each scrambling."""
        steps = plans[0].cells
        weights = np.zeros(SCRAMBLINGS)
        routes_by_level = [plan.routes() for plan in plans]
        totals: list[list[OptionSums]] = [[] for _ in plans]
        for samples in Pieces(range(self.paths), power_of_two_below(_MOST_INCREMENTS / steps)):
            with _drawing:
                draw = drawn(self.backend, self.seed, steps, samples)
            weights += draw.weights
            for level, routes, points in zip(totals, routes_by_level, draw.levels, strict=True):
                parts = Pieces(range(points.shape[0]), points.shape[0] // len(routes))
                for at, (route, part) in enumerate(zip(routes, parts, strict=True)):
                    sums = self.backend.projected_sums(route, points[part.start : part.stop, ...])
                    if samples.start == 0:
                        level.append(sums)
                    else:
                        level[at] = OptionSums._make(map(np.add, level[at], sums))
        return list(map(LevelSums.of, totals)), weights
