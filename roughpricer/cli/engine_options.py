"""The flags of the Monte Carlo engine, which every command that prices shares."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Annotated, Any

import roughpricer as rp
from roughpricer import _checks as check
from roughpricer.cli.options import flag, given

#: How long to wait for a Dask scheduler: a judgement, short so that a wrong address fails soon.
_CONNECT_SECONDS = 10


@dataclass
class EngineOptions:
    """The settings of `MonteCarlo`."""

    vol_tolerance: Annotated[
        float | None,
        flag("Engine", "Bound on noise and bias: 5e-4 for 5 bp. Smiles default to 10 bp."),
    ] = None
    price_tolerance: Annotated[
        float | None,
        flag("Engine", "Bound on a price's noise and bias, in money. Default: 2 bp of its size."),
    ] = None
    paths: Annotated[float | None, flag("Engine", "A fixed number, such as 1e6.", metavar="N")] = (
        None
    )
    steps: Annotated[int | None, flag("Engine", "Fixed steps to each maturity.", metavar="N")] = (
        None
    )
    extrapolate: Annotated[bool | None, flag("Engine", "Remove the leading time-step bias.")] = None
    scheme: Annotated[
        str | None,
        flag(
            "Engine",
            "averaged, hybrid or exact. Default: averaged to a tolerance, else hybrid.",
            metavar="NAME",
        ),
    ] = None
    kappa: Annotated[int | None, flag("Engine", "Exact cells of the hybrid. Default: 1.")] = None
    points: Annotated[str | None, flag("Engine", "optimal or forward.", metavar="NAME")] = None
    estimator: Annotated[str, flag("Engine", "controlled or plain.", metavar="NAME")] = "controlled"
    backend: Annotated[
        str, flag("Engine", "auto, cupy, cupy:1, numba or numpy.", metavar="NAME")
    ] = "auto"
    dtype: Annotated[str, flag("Engine", "float32 or float64.", metavar="NAME")] = "float32"
    seed: Annotated[int, flag("Engine", "The same seed gives the same result.")] = 0
    threads: Annotated[int | None, flag("Engine", "Default: one for each core.")] = None
    scheduler: Annotated[
        str | None, flag("Engine", "A Dask scheduler to run on.", metavar="ADDRESS")
    ] = None

    @contextmanager
    def opened(self) -> Iterator["rp.MonteCarlo"]:
        """Yield the engine, connected to its scheduler if it has one."""
        settings = vars(self).copy()
        hybrid = given(kappa=settings.pop("kappa"), points=settings.pop("points"))
        if (name := settings.pop("scheme")) is not None or hybrid:
            settings["scheme"] = _scheme("hybrid" if name is None else name, hybrid)
        address = settings.pop("scheduler")
        engine = rp.MonteCarlo(**settings)
        with ExitStack() as stack:
            if address is not None:
                engine = replace(engine, executor=stack.enter_context(_client(address)))
            yield engine


def _scheme(name: str, hybrid: dict[str, Any]) -> "rp.Averaged | rp.Hybrid | rp.Exact":
    if check.one_of("scheme", name, ("averaged", "hybrid", "exact")) == "hybrid":
        return rp.Hybrid(**hybrid)
    if hybrid:
        raise check.InputError(f"--{next(iter(hybrid))} is for --scheme hybrid; leave it out")
    return rp.Exact() if name == "exact" else rp.Averaged()


def _client(address: str) -> Any:
    """Connect to a Dask scheduler."""
    try:
        from distributed import Client
    except ImportError as error:
        raise check.InputError(
            '--scheduler needs Dask; in the project\'s folder run: pip install ".[dask]"'
        ) from error
    # Dask would log a traceback for each connection that it loses; we say it in one line.
    # Its event loop would log one too, for each task that ends just as we cancel it.
    for name in ("distributed", "distributed.client", "tornado.application"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise check.InputError(
            f"--scheduler {check.shown(address)} cannot be reached ({error}); give the address "
            "that `dask scheduler` prints"
        ) from error
