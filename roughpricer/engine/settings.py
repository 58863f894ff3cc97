"""`MonteCarlo`, the user's settings, and the sizes, tolerance and scheme that they imply."""

from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

from roughpricer import _checks as check
from roughpricer._arrays import round_up
from roughpricer._parallel import checked_threads
from roughpricer.backends.selection import checked_backend_name
from roughpricer.numerics.stream import Stream, checked_dtype, checked_seed
from roughpricer.schemes.averaged.scheme import Averaged
from roughpricer.schemes.hybrid.scheme import Hybrid
from roughpricer.schemes.interface import Sampling, Scheme

DEFAULT_PATHS = 200_000
#: In implied vol: 10 bp.
DEFAULT_TOLERANCE = 10e-4
#: As a share of a contract's natural size: 2 bp.
DEFAULT_PRICE_TOLERANCE = 2e-4
MAX_PATHS = 10**12
#: At fixed sizes the coarsest level has an eighth of the steps, so this leaves it two cells.
MIN_EXTRAPOLATED_STEPS = 16


class Unchosen(Hybrid):
    """The default of `MonteCarlo.scheme`: `Hybrid` at fixed sizes, `Averaged` under a tolerance."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Hybrid) and vars(self) == vars(other)

    __hash__ = Hybrid.__hash__


@dataclass(frozen=True, kw_only=True, eq=False)
class MonteCarlo:
    """Settings of the Monte Carlo engine. All are optional.

    Give either a tolerance or sizes. With neither, smiles run to 10 bp of vol, and prices to 2 bp
    of the contract's size. With `paths` and `steps`, the engine runs exactly the paper's scheme,
    unless `extrapolate` is true or you name another.

    Parameters
    ----------
    paths : int, optional
        The number of paths, antithetic ones counted; those come in pairs, so an odd number is
        rounded up, and `Averaged` rounds up to a multiple of 64. The default at fixed sizes is
        200,000 (10,000 for `simulate` and `batches`).
    steps : int, optional
        Time steps to each maturity, at most 65,536. The default at fixed sizes is 500, or 128
        for `Averaged`.
    vol_tolerance : float, optional
        Choose paths and steps so that each implied vol is within this of the continuous-time
        model's about 95% of the time, noise and bias together: 5e-4 for 5 bp.
    price_tolerance : float, optional
        The same for `price` and `greeks`, in the price's own units.
    extrapolate : bool, optional
        Remove the leading time-step bias with coarser grids on the same paths. By default it is on
        under a tolerance and for `Averaged`, and otherwise off.
    scheme : Hybrid, Exact or Averaged, optional
        How the variance is simulated. By default it is ``Averaged()`` under a tolerance, and
        ``Hybrid()`` at fixed sizes or with the plain estimator.
    estimator : {"controlled", "plain"}
        Conditional Monte Carlo with antithetic pairs and control variates, or the paper's mean of
        payoffs.
    backend : {"auto", "cupy", "numba", "numpy"}
        "auto" takes the first of the others that works. "cupy:1" picks a device.
    dtype : {"float32", "float64"}
        The precision of paths. Sums are in float64 either way.
    seed : int
        From 0 to 2**64 - 1. A seed gives the same paths on every backend.
    threads : int, optional
        CPU threads; by default one for each core, within a container's quota and
        NUMBA_NUM_THREADS, or one for each of an executor's tasks. The result does not depend on it.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Spread blocks of paths over its workers. On a CPU the result is the same to the last bit;
        on a GPU, to rounding. It is left out when the settings are pickled.

    Examples
    --------
    >>> accurate = MonteCarlo(vol_tolerance=5e-4)
    >>> papers = MonteCarlo(paths=1_000_000, steps=500, estimator="plain")
    """

    paths: int | None = None
    steps: int | None = None
    vol_tolerance: float | None = None
    price_tolerance: float | None = None
    extrapolate: bool | None = None
    scheme: Scheme = field(default_factory=Unchosen)
    estimator: str = "controlled"
    backend: str = "auto"
    dtype: str = "float32"
    seed: int = 0
    threads: int | None = None
    executor: Any = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.scheme, Scheme):
            raise check.InputTypeError(
                f"scheme must be Hybrid(...), Exact() or Averaged(), got {check.shown(self.scheme)}"
            )
        check.one_of("estimator", self.estimator, ("controlled", "plain"))
        checked_backend_name(self.backend)
        check.assign(self, dtype=checked_dtype(self.dtype), seed=checked_seed(self.seed))
        if self.paths is not None:
            check.assign(self, paths=check.whole("paths", self.paths, 1, MAX_PATHS))
        if self.steps is not None:
            check.assign(self, steps=self.scheme.checked_steps(self.steps))
        check.assign(self, threads=checked_threads(self.threads))
        if self.extrapolate is not None:
            check.instance("extrapolate", self.extrapolate, bool)
        if not (
            self.executor is None
            or isinstance(self.executor, Executor)
            or hasattr(self.executor, "get_executor")
        ):
            raise check.InputTypeError(
                "executor must be a concurrent.futures.Executor or a Dask Client, "
                f"got {check.shown(self.executor)}"
            )
        if refusal := self.scheme.refusal(self.paths, self.estimator):
            raise check.InputError(f"{refusal}; leave out one of them")
        if self.vol_tolerance is not None:
            name = "vol_tolerance (a decimal: 5 bp is 5e-4)"
            check.assign(self, vol_tolerance=check.real(name, self.vol_tolerance, 1e-5, 0.1))
            self._check_tolerance("vol_tolerance")
        if self.price_tolerance is not None:
            check.assign(
                self, price_tolerance=check.positive("price_tolerance", self.price_tolerance)
            )
            self._check_tolerance("price_tolerance")
        if self.extrapolate:
            self._check_extrapolation("extrapolate")

    def _identity(self) -> tuple[Any, ...]:
        # The default scheme equals Hybrid(), but does not run as it does.
        settings = (value for name, value in vars(self).items() if name != "executor")
        return isinstance(self.scheme, Unchosen), *settings

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MonteCarlo) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"executor": None}

    def _check_tolerance(self, name: str) -> None:
        setting = f"{name} = {getattr(self, name):g}"
        for size in ("paths", "steps"):
            if (value := getattr(self, size)) is not None:
                raise check.InputError(
                    f"{setting} chooses paths and steps itself, so it contradicts {size} = "
                    f"{value:,}; leave out one of them"
                )
        if self.extrapolate is False:
            raise check.InputError(
                f"{setting} relies on extrapolation, so it contradicts extrapolate = False; leave "
                "out one of them"
            )
        self._check_extrapolation(name)

    def _check_extrapolation(self, setting: str) -> None:
        if not self.scheme.has_small_error:
            raise check.InputError(
                f"{setting} cannot see the bias of scheme = {self.scheme}; use kappa >= 1 with "
                f"optimal points, or leave out {setting}"
            )
        if self.steps is not None and self.steps < MIN_EXTRAPOLATED_STEPS:
            raise check.InputError(
                f"extrapolate needs steps of at least {MIN_EXTRAPOLATED_STEPS} for its coarser "
                f"grids, got {self.steps}"
            )


def checked_engine(engine: object) -> MonteCarlo:
    """Return the user's engine, or the default one."""
    return MonteCarlo() if engine is None else check.instance("engine", engine, MonteCarlo)


def is_unsized(engine: MonteCarlo) -> bool:
    """Return whether the engine leaves the sizes to a tolerance."""
    unsized = engine.paths is None and engine.steps is None and engine.extrapolate is not False
    return unsized and engine.scheme.has_small_error


def tolerance_of(engine: MonteCarlo) -> float | None:
    """Return the tolerance that a smile runs to, or None if it runs at fixed sizes."""
    if engine.price_tolerance is not None and engine.vol_tolerance is None:
        raise check.InputError(
            f"price_tolerance = {engine.price_tolerance:g} is for prices and Greeks; for implied "
            "vols give vol_tolerance"
        )
    return (engine.vol_tolerance or DEFAULT_TOLERANCE) if is_unsized(engine) else None


def with_scheme_chosen(engine: MonteCarlo, *, to_tolerance: bool) -> MonteCarlo:
    """Return the engine with the scheme that will run, if the user named none."""
    if not isinstance(engine.scheme, Unchosen):
        return engine
    averaged = to_tolerance and engine.estimator == "controlled"
    return replace(engine, scheme=Averaged() if averaged else Hybrid())


def require_fixed_sizes(engine: MonteCarlo, task: str) -> None:
    """Refuse a tolerance or extrapolation, for a task that estimates nothing."""
    for name in ("vol_tolerance", "price_tolerance", "extrapolate"):
        if value := getattr(engine, name):
            raise check.InputError(
                f"{name} = {value} has no meaning for {task}, which estimates no price; "
                "leave it out, and set paths and steps"
            )


def paths_per_sample(engine: MonteCarlo) -> int:
    """Return 2 if paths come in antithetic pairs, else 1."""
    return 2 if engine.estimator == "controlled" else 1


def fixed_samples(engine: MonteCarlo) -> int:
    """Return the number of samples in a run at fixed sizes."""
    samples = -(-(engine.paths or DEFAULT_PATHS) // paths_per_sample(engine))
    return round_up(samples, engine.scheme.scramblings)


def fixed_steps(engine: MonteCarlo) -> int:
    """Return the number of steps in a run at fixed sizes."""
    return engine.steps or engine.scheme.default_steps


def sampling_of(
    engine: MonteCarlo, strides: tuple[int, ...] = (1,), *, buckets: bool = False
) -> Sampling:
    """Return what a scheme needs to know of the engine."""
    controlled = engine.estimator == "controlled"
    return Sampling(Stream(engine.seed, engine.dtype), controlled, strides, buckets)
