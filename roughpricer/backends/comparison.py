"""Compares a backend with NumPy, path by path, on a tiny batch. This is a GPU's self-check.

The inputs are arbitrary, and serve only to reach every kernel. Each check yields named arrays.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from roughpricer._arrays import Array, Reals
from roughpricer.backends.numpy_backend import NumpyBackend
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.dynamics import Dynamics
from roughpricer.model.kernels import volterra_kernel
from roughpricer.model.links import Link, Mixed
from roughpricer.model.market import Market
from roughpricer.numerics.stream import Component, Stream
from roughpricer.schemes.averaged.grids import even_grid
from roughpricer.schemes.averaged.plan import AveragedPlan
from roughpricer.schemes.averaged.planning import averaged_plan
from roughpricer.schemes.blocks import Block, Formula
from roughpricer.schemes.device import Backend
from roughpricer.schemes.hybrid.euler import volterra_filter
from roughpricer.schemes.hybrid.path_planning import path_plan
from roughpricer.schemes.hybrid.plan import EulerPlan, Observations, Trajectories
from roughpricer.schemes.hybrid.scheme import Exact, Hybrid
from roughpricer.schemes.interface import Sampling
from roughpricer.schemes.projected.plan import SmileBatch
from roughpricer.schemes.projected.planning import projected_plans
from roughpricer.schemes.projected.sampling import drawn

#: The largest miss, over 1 + |NumPy's value|. A judgement: above rounding, and below a real fault.
_TOLERANCES = {"float32": 2e-4, "float64": 1e-8}
#: No multiple of any kernel's tile or stride, so that the ragged ends are checked.
_STEPS = 37
#: More than two of the GPU's segments of 256 steps.
_LONG_STEPS = 520
#: Above 2**32, to use both words of the key.
_SEED = 2**40 + 7
_STRIKES = np.array([[-0.2, 0.1], [0.0, 0.3]])
#: A ragged count that crosses 2**32, to use both words of the counter.
_SAMPLES = range(2**32 - 20, 2**32 + 25)


def _hybrid_results(backend: Backend, dtype: str, conditional: bool) -> Iterator[tuple[str, Reals]]:
    kernel = volterra_kernel(0.1)
    stream = Stream(_SEED, dtype)
    process = volterra_filter(kernel, Hybrid(2), _STEPS)
    vol_of_vols = np.array([0.25, 0.1])
    log_compensators = -np.outer(vol_of_vols**2, np.concatenate([[0.0], process.variances]))
    cell_vols = np.outer([1.0, 2.0], np.linspace(0.03, 0.05, _STEPS))
    plan = EulerPlan(
        process, stream, conditional, -0.7, (1, 2, 8), vol_of_vols, log_compensators, cell_vols
    )
    # Each cell is observed at its middle, by a bridge, and at its end.
    halves = np.concatenate([[0.0], np.tile([0.5, 0.0], _STEPS)])
    draws = np.maximum(np.arange(len(halves)) - 1, 0) // 2
    observations = Observations(np.arange(1, len(halves) + 1, 2), halves, halves, draws, True, True)

    def on_host(job: Callable[[], Array]) -> Reals:
        return backend.in_batches(lambda _: backend.arrays.download(job()), range(1), 1, 1)

    def paths() -> Trajectories:
        return backend.trajectories(replace(plan, strides=(1, 2)), observations, _SAMPLES)

    yield "Gaussian process", backend.filtered(process, stream, _SAMPLES)
    # The exact scheme is the only one of these that needs a matrix product in the pipeline.
    yield "exact scheme", backend.filtered(volterra_filter(kernel, Exact(), 9), stream, _SAMPLES)
    yield "variance", on_host(lambda: paths().variance)
    yield "spot", on_host(lambda: paths().log_spot)
    yield "integrals", on_host(lambda: paths().running)
    # On a long grid, a GPU shares each path among several threads.
    yield "long grid", on_host(lambda: _long_paths(backend, stream, conditional))
    yield "exponentials", on_host(lambda: backend.exponentials(stream, _SAMPLES, _STEPS))
    yield "sums", backend.sums(plan, _STRIKES, _SAMPLES, 32)


def _whole_path_results(backend: Backend, dtype: str) -> Iterator[tuple[str, Reals]]:
    stream = Stream(_SEED, dtype)
    points = np.array([0, 5, _STEPS])
    scenario = Dynamics.of(RoughBergomi(0.1, 1.0, -0.7, 0.05)).up_to(0.8, _STEPS)
    euler = Hybrid().plan([scenario], Sampling(stream, controlled=False))
    plan = path_plan(euler, scenario, Market(), points, dtype)

    def fields(_: range) -> Reals:
        out = np.empty((2, len(_SAMPLES), len(points)), dtype)
        (write,) = backend.path_writers([plan])
        write(stream, _SAMPLES, {"spot": out[0], "variance": out[1]})
        return out

    yield "simulated paths", backend.in_batches(fields, range(1), 1, 1)


def _averaged_results(backend: Backend, dtype: str) -> Iterator[tuple[str, Reals]]:
    plan = _averaged_plan(Stream(_SEED, dtype))
    samples = range(96, 416)
    yield "averaged scheme", backend.averaged_moments(plan, _STRIKES, samples, 256) / 256
    linked = _averaged_plan(plan.stream, Mixed(0.3, 0.4))
    yield "link", backend.averaged_moments(linked, _STRIKES, samples, 256) / 256
    periods = [np.array([0, 3, level.grid.cells]) for level in plan.levels]

    def sums(_: range) -> Reals:
        return backend.arrays.download(backend.period_sums(plan, periods, samples)[-1])

    yield "sums by period", backend.in_batches(sums, range(1), 1, 1)


def _payoff_results(backend: Backend, dtype: str) -> Iterator[tuple[str, Reals]]:
    """Yield the values of a made-up payoff whose kernel has a loop of each kind."""
    stream = Stream(_SEED, dtype)
    weights = np.tri(3, 5)

    def fetch(block: Block) -> Array:
        return backend.normals(stream, block.samples, Component.DRIVER, 5).mT

    def payoff(block: Block) -> list[Array]:
        arrays = block.arrays
        xp = block.arrays.xp
        logs = arrays.running_sum(block.read(fetch, 5, dtype) / 4)
        highest = arrays.widened(xp.max(logs, axis=0, keepdims=True))
        chances = arrays.weighted(weights, arrays.ndtr(logs[1:, :]))
        return [xp.log(chances), xp.exp(arrays.ndtri(arrays.ndtr(highest) / 2))]

    def job(samples: range) -> Reals:
        rows = Formula(payoff, averages=True)(Block(paths_per_sample=2).on(backend, samples, {}))
        # This `ndtr` is outside the formula, so the library's own function is checked too.
        return backend.arrays.download(backend.arrays.ndtr(rows))

    yield "payoff", backend.in_batches(job, _SAMPLES, 64, 1)


def _projected_results(backend: Backend, dtype: str) -> Iterator[tuple[str, Reals]]:
    if dtype != "float64":
        return
    pair = np.array([1.0, 2.0])
    cells = 16
    smiles = SmileBatch(
        maturity=pair / 2,
        hurst=pair / 10,
        eta=pair,
        rho=-pair / 3,
        decay=pair,
        cell_variances=np.outer(pair, np.linspace(0.001, 0.002, cells)),
        log_strikes=_STRIKES,
    )
    draw = drawn(backend, _SEED, cells, range(96, 224))
    plan, _ = projected_plans(smiles)
    linked, _ = projected_plans(replace(smiles, link=Mixed(0.3, 0.4)))
    route = linked.routes()[1]
    for name, chosen in (
        ("projected scheme", plan),
        ("projected link", route),
        ("derivatives", replace(plan, directions=plan.past_weights[::-1, None])),
        ("link's derivatives", replace(route, directions=plan.past_weights[::-1, None])),
    ):
        # Dividing loosens the tolerance: Numba's kernel is good to 1e-7 of an option's two legs.
        yield name, np.concatenate(backend.projected_sums(chosen, draw.levels[0]), axis=-1) / 1e4


def _long_paths(backend: Backend, stream: Stream, conditional: bool) -> Array:
    """Return the log spot at the end of a long grid, beside its I and Q."""
    process = volterra_filter(volterra_kernel(0.1), Hybrid(), _LONG_STEPS)
    log_compensators = np.zeros((1, _LONG_STEPS + 1))
    cell_vols = np.full((1, _LONG_STEPS), 0.01)
    plan = EulerPlan(
        process, stream, conditional, -0.7, (1,), np.array([0.02]), log_compensators, cell_vols
    )
    starts = np.append(np.ones(_LONG_STEPS, np.int64), 2)
    zeros = np.zeros(2)
    at_end = Observations(starts, zeros, zeros, np.zeros(2, np.int64), False)
    paths = backend.trajectories(plan, at_end, range(4))
    rows = (paths.log_spot, paths.integrals.noise[0, ...], paths.integrals.variance[0, ...])
    return backend.arrays.xp.concat([backend.arrays.widened(row) for row in rows])


def _averaged_plan(stream: Stream, link: Link | None = None) -> AveragedPlan:
    """Return a plan with two levels, and two scenarios that have no coefficient in common."""
    scenarios = [
        Dynamics.of(RoughBergomi(0.1, 1.0, rho, 0.05, link=link)).up_to(maturity, _STEPS)
        for rho, maturity in ((-0.7, 1.2), (-0.2, 0.4))
    ]
    return averaged_plan(scenarios, even_grid(_STEPS), (1, 4), stream)


def require_agreement(backend: Backend, scheme: str = "", dtype: str = "") -> None:
    """Raise ArithmeticError if the backend strays from NumPy. By default all is checked."""
    checks: list[Callable[..., Iterator[tuple[str, Reals]]]] = []
    if scheme not in ("averaged", "projected"):
        checks += [partial(_hybrid_results, conditional=flag) for flag in (True, False)]
        checks.append(_whole_path_results)
    if scheme in ("", "averaged"):
        checks.append(_averaged_results)
    if scheme != "projected":
        checks.append(_payoff_results)
    if scheme in ("", "projected"):
        checks.append(_projected_results)
    for precision, results in product([dtype] if dtype else _TOLERANCES, checks):
        actual, expected = (results(b, precision) for b in (backend, NumpyBackend()))
        for (name, values), (_, reference) in zip(actual, expected, strict=True):
            miss = np.max(np.abs(values - reference) / (1 + np.abs(reference)))
            if not miss <= _TOLERANCES[precision]:
                raise ArithmeticError(f"its {precision} {name} differs from NumPy's by {miss:.1e}")
