"""Timing what users wait for: a smile to a stated accuracy, a contract and a calibration."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Floats
from roughpricer.benchmarking.timing import best_seconds
from roughpricer.calibration.fitting import calibrate
from roughpricer.contracts.extremes import Barrier
from roughpricer.engine.settings import MonteCarlo
from roughpricer.model.bergomi import PAPER, RoughBergomi
from roughpricer.quotes.reading import read_quotes
from roughpricer.quotes.result import Quotes
from roughpricer.schemes.averaged.scheme import Averaged
from roughpricer.schemes.hybrid.scheme import Exact, Hybrid
from roughpricer.schemes.interface import Scheme
from roughpricer.smiles.pricing import smile, surface
from roughpricer.statistics.status import IMPRECISE, OK
from roughpricer.valuation.prices import price

BP = 1e-4
#: The strikes at which the paper's one-year smile is priced to a tolerance.
LOG_STRIKES = (-0.5, -0.25, 0.0, 0.1, 0.2, 0.3)
_BARRIER = Barrier(1.0, 1.0, "put", barrier=0.8, direction="down", fixings=np.arange(1, 13) / 12)
#: The model, the expiries and the deltas of the made-up quotes that the calibration job fits.
_QUOTED = RoughBergomi(hurst=0.12, eta=1.7, rho=-0.75, xi=0.04)
_EXPIRIES = (0.05, 0.1, 0.25, 0.5, 1.0, 2.0)
_DELTAS = (-0.1, -0.25, -0.4, 0.45, 0.25, 0.1)
#: Each scheme's tolerances in bp, and about how many times as long each takes as the one before.
_LADDERS: dict[Scheme, tuple[tuple[float, ...], float]] = {
    Averaged(): ((10, 2, 1), 8),
    Hybrid(): ((30, 10, 4, 2), 20),
    Exact(): ((30, 10), 60),
}
#: A job that would take longer than this is left out, so that the whole run takes about a minute.
_MOST_SECONDS = 8.0
#: A job that is quicker than this is timed more than once.
_REPEATED_SECONDS = 0.7
#: The tolerance of NumPy's reference values. A tighter one would sharpen the check, but slow it.
_REFERENCE_BP = 4.0
#: A job agrees with its reference within this many times their two tolerances: a margin for noise.
_AGREEMENT_FACTOR = 1.5
_NUMPY = MonteCarlo(backend="numpy", seed=1)


class Outcome(NamedTuple):
    """A job's numbers, and how to get the same from NumPy on other random numbers."""

    values: Floats
    reference: Callable[[], Floats]
    status: str


@dataclass(frozen=True)
class Job:
    """Work that is done to a tolerance, in bp of vol or of the spot."""

    name: str
    scheme: Scheme
    tolerance_bp: float
    run: Callable[[MonteCarlo], Outcome]


@cache
def _reference_vols() -> Floats:
    engine = replace(_NUMPY, vol_tolerance=_REFERENCE_BP * BP)
    return smile(PAPER, 1.0, log_strikes=LOG_STRIKES, engine=engine).implied_vols


@cache
def _reference_price() -> Floats:
    engine = replace(_NUMPY, price_tolerance=_REFERENCE_BP * BP)
    return np.array([price(PAPER, _BARRIER, engine=engine).value])


@cache
def _quotes() -> Quotes:
    engine = replace(_NUMPY, scheme=Averaged(), paths=2**14, steps=64)
    rows = surface(_QUOTED, _EXPIRIES, deltas=_DELTAS, engine=engine).to_frame()
    return read_quotes(rows[["maturity", "strike", "forward", "implied_vol"]])


def _smile_job(scheme: Scheme, tolerance_bp: float) -> Job:
    def run(engine: MonteCarlo) -> Outcome:
        if engine.paths is None:
            engine = replace(engine, vol_tolerance=tolerance_bp * BP)
        result = smile(PAPER, 1.0, log_strikes=LOG_STRIKES, engine=replace(engine, scheme=scheme))
        status = OK if (result.status == OK).all() else IMPRECISE
        return Outcome(result.implied_vols, _reference_vols, status)

    return Job("smile", scheme, tolerance_bp, run)


def _contract(engine: MonteCarlo) -> Outcome:
    result = price(PAPER, _BARRIER, engine=replace(engine, scheme=Averaged()))
    return Outcome(np.array([result.value]), _reference_price, result.status.partition(":")[0])


def _calibration(engine: MonteCarlo) -> Outcome:
    # With sizes given this is only the warm-up, which need not go far.
    fit = calibrate(_quotes(), engine=engine, max_evaluations=2 if engine.paths else 200)
    rows = fit.to_frame()

    def repriced() -> Floats:
        expiries = rows.groupby("maturity")["log_strike"].apply(list)
        engine = replace(_NUMPY, vol_tolerance=_REFERENCE_BP * BP)
        result = surface(fit.model, expiries.index, log_strikes=expiries.tolist(), engine=engine)
        return np.concatenate([expiry.implied_vols for expiry in result])

    return Outcome(rows["model_vol"].to_numpy(), repriced, OK if fit.converged else "unconverged")


def _timed(job: Job, engine: MonteCarlo, repeats: int) -> dict[str, Any]:
    """Warm a job up at small sizes, time it, compare it with NumPy, and return its row."""
    with check.collecting([]):  # the status says what fell short
        warm_up = best_seconds(lambda: job.run(replace(engine, paths=2_048, steps=64)), 1)
        started = time.perf_counter()
        outcome = job.run(engine)
        seconds = time.perf_counter() - started
        if repeats > 1 and seconds < _REPEATED_SECONDS:
            seconds = min(seconds, best_seconds(lambda: job.run(engine), repeats - 1))
        gap = float(np.abs(outcome.values - outcome.reference()).max()) / BP
    agrees = gap <= _AGREEMENT_FACTOR * (job.tolerance_bp + _REFERENCE_BP)
    return {
        "job": job.name,
        "scheme": job.scheme.name,
        "tolerance_bp": job.tolerance_bp,
        "backend": engine.backend,
        "seconds": seconds,
        "warm_up_seconds": warm_up,
        "gap_to_numpy_bp": gap,
        "status": outcome.status if agrees else "DIFFERS from NumPy",
    }


def time_jobs(parts: Sequence[str], engine: MonteCarlo, repeats: int) -> Iterator[dict[str, Any]]:
    """Yield a row for each job of these parts, on one backend."""
    for scheme, (tolerances, growth) in _LADDERS.items() if "accuracy" in parts else ():
        for tolerance in tolerances:
            row = _timed(_smile_job(scheme, tolerance), engine, repeats)
            yield row
            if growth * row["seconds"] > _MOST_SECONDS:
                break
    if "contract" in parts:
        yield _timed(Job("contract", Averaged(), 2, _contract), engine, repeats)
    if "calibration" in parts:
        _quotes()  # fills the cache, so that making the quotes is not timed
        yield _timed(Job("calibration", Averaged(), 10, _calibration), engine, repeats)


def with_speed_ups(
    rows: Sequence[dict[str, Any]], keys: Sequence[str], work: str | None = None
) -> list[dict[str, Any]]:
    """Add to each row how many times as fast it is as the best CPU row with the same `keys`.

    `work` names the column that counts a row's work, if rows differ in that.
    """

    def speed(row: dict[str, Any]) -> float:
        return float((row[work] if work else 1) / row["seconds"])

    def speed_up(row: dict[str, Any]) -> float:
        same = (other for other in rows if all(other[key] == row[key] for key in keys))
        on_cpu = [speed(other) for other in same if other["backend"] in ("numba", "numpy")]
        return speed(row) / max(on_cpu, default=float("nan"))

    return [row | {"speed_up": speed_up(row)} for row in rows]
