"""Simulated paths: one set of them, or an endless stream of batches."""

import copy
import math
import sys
from collections.abc import Iterable, Iterator
from typing import Any, Self, overload

import numpy as np

from roughpricer import _checks as check
from roughpricer._memory import require_memory
from roughpricer._times import Time
from roughpricer.backends.libraries import get_library
from roughpricer.engine import path_request
from roughpricer.engine.path_request import DEFAULT_FIELDS, PathRequest
from roughpricer.engine.path_source import source_of
from roughpricer.engine.runner import backend_for
from roughpricer.engine.settings import MonteCarlo, checked_engine, fixed_steps, require_fixed_sizes
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.curve import warn_of_fit
from roughpricer.model.market import Market, checked_market, maturity_in, now_of
from roughpricer.model.paths import LibraryPaths, Paths
from roughpricer.numerics.stream import Stream
from roughpricer.schemes.hybrid.euler import checked_path_scheme

_DEFAULT_PATHS = 10_000


class _NoSuchBatchError(check.InputError, IndexError):
    """An index that no batch has."""


class Batches:
    """The sequence that `batches` returns. Batch i has the paths from ``i * engine.paths`` on."""

    def __init__(self, request: PathRequest, engine: MonteCarlo, library: str | None) -> None:
        self._engine = engine
        self._library = library
        self._paths = engine.paths or _DEFAULT_PATHS
        self._shapes = request.shapes(self._paths)
        self._work = self._paths * request.steps
        self._numbers = range(sys.maxsize // self._paths)
        if library is not None:
            get_library(library).require_dtype(request.dtype)
        if not self._stays_on_gpu():
            values = sum(map(math.prod, self._shapes.values())) // self._paths
            path_bytes = values * np.dtype(request.dtype).itemsize
            remedy = ", keep fewer fields or times, or take them in batches"
            require_memory(self._paths, request.steps, path_bytes, remedy)
        self._source = source_of(request)

    def _stays_on_gpu(self) -> bool:
        is_named = self._engine.backend.startswith("cupy")
        return is_named and get_library(self._library or "numpy").reads_gpu()

    def __len__(self) -> int:
        """Return how many batches there are before path numbers run out. A `DataLoader` asks."""
        return len(self._numbers)

    def __iter__(self) -> Iterator[Paths]:
        return map(self._batch, self._numbers)

    @overload
    def __getitem__(self, index: int) -> Paths: ...

    @overload
    def __getitem__(self, index: slice) -> Self: ...

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            named = {"start": index.start, "stop": index.stop, "step": index.step}
            parts = (
                part and check.whole(f"a slice's {name}", part, 0, sys.maxsize)
                for name, part in named.items()
            )
            sliced = copy.copy(self)
            sliced._numbers = self._numbers[slice(*parts)]
            return sliced
        if not hasattr(index, "__index__") or not 0 <= index < len(self):
            raise _NoSuchBatchError(
                f"the index of a batch must be a whole number from 0 to {len(self) - 1:,}, "
                f"got {check.shown(index)}"
            )
        return self._batch(self._numbers[index])

    def __repr__(self) -> str:
        shapes = ", ".join(f"{field} {shape}" for field, shape in self._shapes.items())
        return f"<batches of {shapes}; seed {self._engine.seed}, library {self._library}>"

    def _batch(self, number: int) -> Paths:
        engine = self._engine
        library = get_library(self._library or "numpy")
        work: float = self._work
        if self._library is not None:
            # If "auto" went by the size of a batch, the arrays' device would depend on that size.
            work = math.inf if library.prefers_gpu() else 0
        samples = range(number * self._paths, (number + 1) * self._paths)
        stream = Stream(engine.seed, engine.dtype)
        backend = backend_for(engine, work)
        fields = self._source.arrays(
            self._shapes, stream, samples, backend, engine.threads, library
        )
        kind = Paths if self._library is None else LibraryPaths
        return kind(**dict.fromkeys(DEFAULT_FIELDS) | fields)


def simulate(
    model: RoughBergomi,
    maturity: Time,
    *,
    market: Market | None = None,
    engine: MonteCarlo | None = None,
    fields: str | Iterable[str] = DEFAULT_FIELDS,
    times: Any = None,
    horizons: Any = None,
    library: str | None = None,
) -> Paths:
    """Simulate independent paths, by the Euler step on an even grid.

    They are the paths behind ``estimator="plain"`` for the same seed. Neither the fields, the times
    nor the library change them.

    Parameters
    ----------
    model : RoughBergomi
    maturity : time
        Years, a tenor, a time difference or a date.
    market : Market, optional
        By default, spot 1 and no rates.
    engine : MonteCarlo, optional
        By default, 10,000 paths of 500 steps. The result may take at most half of the machine's
        memory. A tolerance, extrapolation and an executor are refused.
    fields : str or sequence of str
        What to compute: any of "spot", "variance", "dW", "dZ", "volterra", "forward_variance" and
        "normals". See `Paths`.
    times : sequence of times, optional
        The increasing times of the grid to keep; by default all. The increments and the normals
        always cover every step.
    horizons : sequence of times, optional
        How far ahead "forward_variance" looks, in years or as tenors. They need not be on the grid.
    library : {None, "numpy", "torch", "jax", "cupy"}
        Whose arrays to return, in the engine's dtype. They stay on a GPU backend's device if the
        library can hold them there, and else are on its default device. With None they are
        read-only NumPy float64.

    Returns
    -------
    Paths

    See Also
    --------
    batches : New paths for every step of a training loop.
    paths_from : Paths that can be differentiated in the parameters.

    Examples
    --------
    >>> model = RoughBergomi(hurst=0.07, eta=1.9, rho=-0.9, xi=0.235**2)
    >>> engine = MonteCarlo(paths=3, steps=100)
    >>> simulate(model, 0.5, engine=engine).spot.shape
    (3, 101)
    >>> paths = simulate(model, 0.5, engine=engine, fields=["spot", "dW"], times=["3m", "6m"])
    >>> paths.spot.shape, paths.dW.shape, paths.variance
    ((3, 2), (3, 100), None)
    """
    options = {"fields": fields, "times": times, "horizons": horizons, "library": library}
    return batches(model, maturity, market=market, engine=engine, **options)[0]


def batches(
    model: RoughBergomi,
    maturity: Time,
    *,
    market: Market | None = None,
    engine: MonteCarlo | None = None,
    fields: str | Iterable[str] = DEFAULT_FIELDS,
    times: Any = None,
    horizons: Any = None,
    library: str | None = None,
) -> Batches:
    """Return an endless stream of `Paths`, each with `engine.paths` new paths.

    Batch i depends on the seed and i alone, and batch 0 is what `simulate` gives. The arguments are
    checked, and the plan is made, once.

    Parameters
    ----------
    model, maturity, market, engine, fields, times, horizons, library
        As for `simulate`.

    Returns
    -------
    sequence of Paths
        It can be iterated, indexed, sliced and pickled. Every iteration starts at its first batch,
        so resume a run with ``stream[done:]``. Give it to a `DataLoader` with ``batch_size=None``.

    Examples
    --------
    >>> model = RoughBergomi(hurst=0.07, eta=1.9, rho=-0.9, xi=0.235**2)
    >>> stream = batches(model, 0.5, engine=MonteCarlo(paths=3, steps=100), library="numpy")
    >>> [paths.spot.shape for paths in stream[:2]]
    [(3, 101), (3, 101)]
    >>> stream[1_000_000].spot.dtype
    dtype('float32')
    """
    check.instance("model", model, RoughBergomi)
    market = checked_market(market)
    maturity = maturity_in(market, maturity)
    engine = checked_engine(engine)
    require_fixed_sizes(engine, "simulate")
    scheme = checked_path_scheme(engine.scheme)
    if engine.executor is not None:
        raise check.InputError("executor applies to prices, not to simulated paths; leave it out")
    steps = fixed_steps(engine)
    fields = path_request.checked_fields(fields)
    request = PathRequest(
        model=model,
        maturity=maturity,
        market=market,
        scheme=scheme,
        steps=steps,
        working_dtype=engine.dtype,
        dtype="float64" if library is None else engine.dtype,
        fields=fields,
        points=path_request.checked_points(times, maturity, steps, now_of(market)),
        horizons=path_request.checked_horizons(horizons, fields, maturity, steps),
    )
    furthest = request.points[-1] + max(request.horizons, default=0)
    warn_of_fit(model.xi, market, maturity * max(furthest / steps, 1))
    return Batches(request, engine, library)
