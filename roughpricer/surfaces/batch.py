"""Pricing a batch of surfaces on NumPy's arrays, a few hundred smiles at a time."""

import math
from collections.abc import Collection, Generator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Flags, Floats, Ints
from roughpricer._parallel import Pieces, on_executor, on_threads, thread_count
from roughpricer._progress import Progress
from roughpricer.engine.settings import MonteCarlo
from roughpricer.model.curve import piece_overlaps
from roughpricer.model.links import Link
from roughpricer.schemes.projected.plan import SmileBatch
from roughpricer.smiles.projected.bumps import JACOBIAN_ORDER
from roughpricer.smiles.projected.sampler import Sampler, smiles_at_once
from roughpricer.smiles.projected.vols import ProjectedVols, projected_vols
from roughpricer.surfaces.arguments import (
    OWN_AXES,
    batch_shape,
    is_valid,
    refuse_invalid,
    warn_of_unusual,
)


class Surfaces(NamedTuple):
    """The vols of a batch, with their errors and slopes, as (*batch, maturities, strikes)."""

    vols: Floats
    errors: Floats | None
    #: The derivatives in each parameter that was named, with one more axis: the parameter's own.
    slopes: dict[str, Floats]


class _Task(NamedTuple):
    """The smiles of a batch that one thread or worker prices. It can be pickled."""

    places: Ints  # among all the smiles
    smiles: SmileBatch
    curve_changes: Floats | None


def _priced(
    engine: MonteCarlo, options: int, names: list[str], task: _Task
) -> tuple[Ints, ProjectedVols | None]:
    if not len(task.places):
        return task.places, None
    sampler = Sampler.of(engine, options)
    return task.places, projected_vols(sampler, task.smiles, names, task.curve_changes)


class _Doubts:
    """Counts the vols that have each fault, to warn once of each."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape
        self._found: dict[str, tuple[int, int]] = {}

    def add(self, places: Ints, faults: Mapping[str, Flags]) -> None:
        for reason, flags in faults.items():
            if flags.any():
                row, strike = np.argwhere(flags)[0]
                count, first = self._found.get(reason, (0, places[row] * self._shape[-1] + strike))
                self._found[reason] = count + int(flags.sum()), first

    def warn(self) -> None:
        for reason, (count, first) in self._found.items():
            index = ", ".join(map(str, np.unravel_index(first, self._shape)))
            check.warn(
                f"at {count:,} of {math.prod(self._shape):,} vols, the first at [{index}], {reason}"
            )


@dataclass(frozen=True)
class BatchPricer:
    """Prices batches with the settings of one call of `implied_vols`.

    Its engine must have both `paths` and `steps`.
    """

    engine: MonteCarlo
    link: Link | None
    with_errors: bool
    progress: bool = True

    def __call__(
        self,
        arguments: Mapping[str, Floats],
        wanted: Collection[str] = (),
        *,
        lenient: bool = False,
    ) -> Surfaces:
        """Price aligned arguments, with derivatives in the `wanted` parameters.

        If `lenient`, a value out of range gives a warning and NaN where it is used.
        """
        try:
            refuse_invalid(arguments)
        except check.InputError as error:
            if not lenient:
                raise
            check.warn(f"{error}; the results that depend on it are NaN")
        warn_of_unusual(arguments, is_linked=self.link is not None)

        shape = result_shape(arguments)
        names = [name for name in JACOBIAN_ORDER if name in wanted]
        columns = len(names) + ("xi" in wanted) * arguments["xi"].shape[-1]
        flat = math.prod(shape[:-1]), shape[-1]
        vols = np.full(flat, np.nan)
        jacobian = np.full((*flat, columns), np.nan)
        errors = vols.copy() if self.with_errors else None
        doubts = _Doubts(shape)
        with (
            Progress(self.progress) as bar,
            closing(self._run(arguments, names, columns)) as results,
        ):
            bar.begin(f"{math.prod(shape[:-2]):,} surfaces", len(vols))
            for places, found in results:
                if found is not None:
                    vols[places] = found.vols
                    # A missing vol has no slope, so that a loss can leave it out.
                    jacobian[places] = np.where(np.isnan(found.vols)[..., None], 0, found.jacobian)
                    if errors is not None:
                        errors[places] = found.stated_errors
                    doubts.add(places, found.faults())
                    bar.advance(len(places))
        doubts.warn()

        parts = np.split(jacobian.reshape(*shape, columns), range(1, len(names) + 1), axis=-1)
        slopes = {
            name: part for name, part in zip([*names, "xi"], parts, strict=True) if name in wanted
        }
        return Surfaces(
            vols.reshape(shape), None if errors is None else errors.reshape(shape), slopes
        )

    def _run(
        self, arguments: Mapping[str, Floats], names: list[str], columns: int
    ) -> Generator[tuple[Ints, ProjectedVols | None], None, None]:
        engine = self.engine
        shape = result_shape(arguments)
        count = math.prod(shape[:-1])
        threads = thread_count(engine.threads)
        size = smiles_at_once(engine, shape[-1], columns, is_linked=self.link is not None)
        pieces = Pieces(range(count), max(min(size, -(-count // threads)), 1))
        task = partial(self._task, arguments, with_curve=columns > len(names))
        price = partial(_priced, replace(engine, executor=None), math.prod(shape), names)
        if engine.executor is None:
            return on_threads(lambda piece: price(task(piece)), pieces, threads)
        return on_executor(engine.executor, price, map(task, pieces))

    def _task(self, arguments: Mapping[str, Floats], piece: range, *, with_curve: bool) -> _Task:
        """Gather some smiles' values, and leave out the smiles that have one out of range."""
        shape = result_shape(arguments)
        places = np.arange(piece.start, piece.stop)
        index = np.unravel_index(places, shape[:-1])
        # With an axis for the maturity ahead of the last, each array has a row for each smile.
        by_smile = {name: values[..., None, :] for name, values in arguments.items()}
        by_smile["maturities"] = arguments["maturities"][..., None]
        by_smile["log_strikes"] = arguments["log_strikes"]
        rows = {
            name: np.broadcast_to(values, (*shape[:-1], values.shape[-1]))[index]
            for name, values in by_smile.items()
        }
        valid = np.all([is_valid(name, rows[name]).all(axis=1) for name in OWN_AXES], axis=0)
        rows = {name: values[valid] for name, values in rows.items()}

        edges = rows["maturities"] * np.linspace(0, 1, (self.engine.steps or 0) + 1)
        overlaps = piece_overlaps(rows["knots"], edges)
        smiles = SmileBatch(
            maturity=rows["maturities"][:, 0],
            cell_variances=np.vecdot(overlaps, rows["xi"][:, None]),
            log_strikes=rows["log_strikes"],
            link=self.link,
            **{name: rows[name][:, 0] for name in JACOBIAN_ORDER},
        )
        return _Task(places[valid], smiles, overlaps.mT if with_curve else None)


def result_shape(arguments: Mapping[str, Floats]) -> tuple[int, ...]:
    """Return the batch's shape, then the number of maturities and that of strikes."""
    sizes = (arguments[name].shape[-1] for name in ("maturities", "log_strikes"))
    return (*batch_shape(arguments), *sizes)
