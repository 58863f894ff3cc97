"""Making whole paths from a plan, in the arrays of the library that was asked for."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np

from roughpricer._arrays import Array, Floats, Reals
from roughpricer._memory import aligned
from roughpricer.backends.batches import for_each_batch
from roughpricer.backends.libraries import Library
from roughpricer.engine.path_request import PathRequest
from roughpricer.model.curve import ForwardVariance
from roughpricer.model.dynamics import Dynamics
from roughpricer.model.links import Link
from roughpricer.numerics.stream import Component, Stream
from roughpricer.schemes.device import Backend, PathWriter
from roughpricer.schemes.hybrid.path_planning import horizon_plans, path_plan
from roughpricer.schemes.hybrid.plan import PathPlan
from roughpricer.schemes.hybrid.planning import even_times
from roughpricer.schemes.interface import Sampling

#: A generous count of the values that array code holds for one step of a path.
_VALUES_PER_STEP = 24
#: A longer plan is not kept for reuse, as its buffers are large and its paths cost more than it.
_MOST_KEPT_STEPS = 2_048


@dataclass(frozen=True, eq=False)
class PathSource:
    """The plans of a `PathRequest`. They hold only arrays and numbers, so they always pickle."""

    times: Floats
    plan: PathPlan
    by_horizon: list[PathPlan]
    _writers: dict[Backend, list[PathWriter]] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_writers": {}}

    def arrays(
        self,
        shapes: Mapping[str, tuple[int, ...]],
        stream: Stream,
        samples: range,
        backend: Backend,
        threads: int | None,
        library: Library,
    ) -> dict[str, Array]:
        """Return the times, and fields of these shapes. They are written straight into place."""
        dtype = self.plan.dtype
        steps = self.plan.euler.steps

        def fill(out: Mapping[str, Array], rows: range) -> None:
            def job(batch: range) -> Reals:
                part = slice(batch.start, batch.stop)
                self._fill(backend, stream, samples[part], out, part)
                return np.empty(0)

            if backend.on_device:
                backend.in_batches(job, rows, 1, 8 * _VALUES_PER_STEP * (steps + 4))
            else:
                job(rows)

        def on_device() -> dict[str, Array]:
            out = {name: backend.empty(shape, dtype) for name, shape in shapes.items()}
            fill(out, range(len(samples)))
            return out | {"times": backend.arrays.upload(self.times, dtype)}

        if backend.on_device and library.reads_gpu():
            arrays = backend.for_caller(on_device)
            return {name: library.from_gpu(array) for name, array in arrays.items()}
        arrays = {name: aligned(shape, dtype, np.empty) for name, shape in shapes.items()}
        for_each_batch(partial(fill, arrays), backend, len(samples), steps, threads)
        arrays["times"] = self.times.astype(dtype)
        return {name: library.from_host(array) for name, array in arrays.items()}

    def _fill(
        self,
        backend: Backend,
        stream: Stream,
        samples: range,
        out: Mapping[str, Array],
        rows: slice,
    ) -> None:
        """Write the fields of some samples into `rows` of the arrays in `out`."""
        if backend not in self._writers:
            self._writers[backend] = backend.path_writers([self.plan, *self.by_horizon])
        write, *by_horizon = self._writers[backend]
        if tables := {name: array[rows, :] for name, array in out.items() if array.ndim == 2}:
            write(stream, samples, tables)
        for index, write in enumerate(by_horizon):
            write(stream, samples, {"variance": out["forward_variance"][rows, :, index]})
        if "normals" in out:
            count, _, steps = out["normals"].shape
            residuals = range(Component.RESIDUAL, Component.RESIDUAL + count - 2)
            for index, component in enumerate([Component.DRIVER, *residuals, Component.SPOT]):
                normals = backend.normals(stream, samples, component, steps)
                backend.store(out["normals"][index, rows, :], normals)


def source_of(request: PathRequest) -> PathSource:
    """Plan a request, or reuse a recent plan, as planning costs more than a small batch."""
    model = request.model
    # A user's function may give other values from one call to the next.
    is_fixed = isinstance(model.xi, float | ForwardVariance) and isinstance(model.link, Link | None)
    is_small = request.steps * (1 + len(request.horizons)) <= _MOST_KEPT_STEPS
    return _recent_source(request) if is_fixed and is_small else _new_source(request)


def _new_source(request: PathRequest) -> PathSource:
    scenario = Dynamics.of(request.model).up_to(request.maturity, request.steps)
    sampling = Sampling(Stream(0, request.working_dtype), controlled=False)
    euler = request.scheme.plan([scenario], sampling)
    points = np.array(request.points, np.int64)
    plan = path_plan(euler, scenario, request.market, points, request.dtype)
    by_horizon = horizon_plans(plan, request.scheme, scenario, request.horizons)
    return PathSource(even_times(request.maturity, request.steps)[points], plan, by_horizon)


_recent_source = lru_cache(maxsize=2)(_new_source)
