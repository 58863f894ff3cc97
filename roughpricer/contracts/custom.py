"""The `Custom` contract, which pays a user's function of the path, compiled where it can be."""

import copy
import linecache
import traceback
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from roughpricer import _checks as check
from roughpricer._arrays import Array, Floats
from roughpricer.contracts.base import Contract, check_terms, constant_row, future_of, past_of
from roughpricer.contracts.interface import Payoff, Sampler
from roughpricer.contracts.market_paths import MarketPaths
from roughpricer.model.history import History, Past
from roughpricer.model.paths import Paths
from roughpricer.numerics.tape.numpy_arrays import PathArray
from roughpricer.numerics.tape.operations import UnknownOperationError
from roughpricer.numerics.tape.purity import require_pure
from roughpricer.paths.timeline import Needs

#: The grid that a payoff with no fixings sees under a tolerance, which is the paper's.
_USUAL_STEPS = 500
#: A trial only finds a payoff's rough size and whether it reads the variance, so few will do.
_TRIAL_SAMPLES = 512
#: A Python loop over the times is unrolled. More steps than this take seconds to compile.
_MOST_STEPS = 400


class _LazyPaths(Paths):
    """Paths whose variance is fetched only if the payoff reads it."""

    def __init__(self, times: Floats, spot: Floats, fetch: Callable[[], Floats]) -> None:
        check.assign(self, times=times, spot=spot, _fetch=fetch)
        self.__post_init__()

    def __getattr__(self, name: str) -> Any:
        if name != "variance":
            raise AttributeError(f"Paths has no attribute {name!r}")
        check.assign(self, variance=vars(self)["_fetch"]())
        self.__post_init__()
        return self.variance

    def __reduce__(self) -> tuple[Any, ...]:
        return Paths, (self.times, self.spot, self.variance)


@dataclass(frozen=True)
class Custom(Contract):
    """Pays a function of the path.

    Under a tolerance the function is first tried on a few paths. If it reads their variance, it is
    priced by the hybrid scheme, which has the true one; otherwise by the faster averaged scheme.

    A function that is plain NumPy arithmetic along each path is compiled. Any other is called on
    each batch, and its result's ``run.uncompiled`` says why.

    Parameters
    ----------
    payoff : callable
        Takes a batch of `Paths` and returns one finite number for each path. It may be called from
        several threads at once.
    maturity : time
        Years, a tenor, a time difference or a date.
    fixings : array_like, optional
        Increasing times. The paths then hold time 0, these and the maturity, with the variance
        from the last grid point up to each. By default they hold the engine's grid, which
        under a tolerance is that of 500 steps. Past fixings come first, at negative times, with
        their closes and a variance of NaN.
    pays_early : bool
        If true, `payoff` returns what is paid at each time, in the shape of ``paths.spot``. Each
        payment is discounted from its own time, and those before today are left out. Otherwise
        all is paid at the maturity.

    Examples
    --------
    >>> drawdown = Custom(lambda paths: paths.spot.max(axis=1) - paths.spot[:, -1], 1.0)
    """

    payoff: Callable[[Paths], ArrayLike]
    maturity: Any
    _: KW_ONLY
    fixings: Any = None
    pays_early: bool = False
    is_differentiable = False
    _reads_variance = True
    _root_mean_square = 0.0

    def __post_init__(self) -> None:
        if not callable(self.payoff):
            raise check.InputTypeError(
                f"payoff must be a function of a batch of Paths, got {check.shown(self.payoff)}"
            )
        check.instance("pays_early", self.pays_early, bool)
        check_terms(self)

    def _closes(self, history: History) -> Past:
        return history.at(past_of(self.fixings or ()))

    def needs(self, *, conditioned: bool) -> Needs:
        if self.fixings is None:
            return Needs(grid=True, variance=self._reads_variance)
        return Needs((*future_of(self.fixings), self.maturity), variance=self._reads_variance)

    def trained(self, sampler: Sampler, *, any_grid: bool) -> Self:
        if not any_grid:
            return self
        tried = copy.copy(self)
        reads = []
        if self.fixings is None:  # the payoff must not see the grid change
            check.assign(
                tried, fixings=tuple(np.linspace(0, self.maturity, _USUAL_STEPS + 1).tolist())
            )

        def values(paths: MarketPaths) -> list[Array]:
            if paths.simulated.remarks:
                return [_left_uncompiled(paths, "it is only being tried")]
            shown = tried._paths(paths)
            found = tried._values(paths, shown)
            reads.append("variance" in vars(shown))
            return [found]

        size = float(np.sqrt(np.mean(sampler(tried, _TRIAL_SAMPLES, values) ** 2)))
        check.assign(tried, _root_mean_square=size, _reads_variance=any(reads))
        return tried

    def natural_size(self, spot: float, swap_vol: float) -> float:
        """Return the spot or 1, whichever the payoff is more like; or its own size, if larger."""
        # An option at the money pays about a fifth of the spot.
        like = max(5 * self._root_mean_square, 1e-300)
        nearest = min(spot, 1.0, key=lambda size: abs(np.log(like / size)))
        return max(nearest, self._root_mean_square)

    def value_on(self, paths: MarketPaths) -> Payoff:
        if paths.simulated.remarks:
            values = self._recorded_values(paths)
        else:
            values = self._values(paths, self._paths(paths))
        return Payoff(values, paths.vanilla_controls(paths.spot, -1))

    def _recorded_values(self, paths: MarketPaths) -> Array:
        """Record the function on the tape. If it fails here, a call on real paths reports why."""
        tape: Any = paths.arrays
        first_step = len(tape.steps)
        try:
            require_pure(self.payoff, "the payoff")
            shown = self._paths(paths)
            with np.errstate(all="raise"):  # so that a warning is given by the real call
                values: Any = self.payoff(shown)
            shape = shown.spot.shape[1:] if self.pays_early else ()
            if not isinstance(values, PathArray) or values.shape[1:] != shape:
                raise UnknownOperationError("a result that is not one number for each path")
            if len(tape.steps) - first_step > _MOST_STEPS:
                raise UnknownOperationError(f"a function of over {_MOST_STEPS} operations")
        except Exception as error:
            return _left_uncompiled(paths, _reason_for(error))
        assert paths.simulated.remarks
        paths.simulated.remarks.checks_values = True
        return (self._paid(paths, shown, values) if self.pays_early else values).symbol

    def _paid(self, paths: MarketPaths, shown: Paths, payments: Array) -> Array:
        """Return the sum of the payments from today on, each grown to the maturity."""
        past = len(self._past.times)
        return payments[:, past:] @ paths.growths(shown.times[past:])

    def _values(self, paths: MarketPaths, shown: Paths) -> Array:
        """Call the user's function on real paths, and check what it returns."""
        values = np.asarray(self.payoff(shown))
        count = len(shown.spot)
        shape, example = (
            (shown.spot.shape, "paths.spot") if self.pays_early else ((count,), "paths.spot[:, -1]")
        )
        if values.shape != shape or values.dtype.kind not in "biuf":
            raise check.InputError(
                f"payoff returned {values.dtype} of shape {values.shape} for {count} paths; it "
                f"must return one number a path{' and time' * self.pays_early}, shape {shape}, "
                f"as {example} does"
            )
        if self.pays_early:
            values = self._paid(paths, shown, values)
        if (bad := np.flatnonzero(~np.isfinite(values))).size:
            raise check.InputError(
                f"payoff returned {values[bad[0]]} on a path that ends at a spot of "
                f"{shown.spot[bad[0], -1]:g}; it must be finite on every path"
            )
        return paths.arrays.upload(values[None], "float64")

    def _paths(self, paths: MarketPaths) -> Paths:
        """Return the `Paths` that the user's function sees: past closes, then simulated spots."""
        past = self._past
        if self.fixings is None:
            times = paths.grid
        else:
            times = np.union1d([0.0, self.maturity], future_of(self.fixings))
        arrays = paths.arrays

        def shown(earlier: Floats, rows: Array) -> Array:
            if paths.simulated.remarks:
                parts = [arrays.column(earlier, rows), rows] if len(earlier) else [rows]
                return PathArray(arrays.xp.concat(parts))
            rows = arrays.download(rows)
            columns = np.repeat(earlier[:, None], rows.shape[1], axis=1)
            return (np.vstack([columns, rows]) if len(earlier) else rows).T

        def variances() -> Array:
            if not self._reads_variance:
                raise check.InputError(
                    "payoff read paths.variance, which it had not done when it was first tried; "
                    "read it on every call, or fix the engine's paths and steps"
                )
            return shown(np.nan * past.closes, paths.variances(times))

        spots = shown(past.closes, paths.spots(times))
        return _LazyPaths(np.append(past.times, times), spots, variances)


def _reason_for(error: Exception) -> str:
    """Return what kept a function from being compiled, and the user's line where it was."""
    what = str(error) if isinstance(error, UnknownOperationError) else "this cannot be traced"
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in ("numpy", "roughpricer"):
            code = linecache.getline(frame.f_code.co_filename, line).strip()
            return f"{what}, at line {line}: {code}".removesuffix(": ")
    return what


def _left_uncompiled(paths: MarketPaths, reason: str) -> Array:
    """Note why a payoff must be called on real paths, and return a row that stands for it."""
    assert paths.simulated.remarks
    paths.simulated.remarks.obstacle = reason
    return constant_row(paths, 0.0)
