"""Calibration: selects the quotes, searches, and reports from a fresh run."""

import os
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from roughpricer import _checks as check
from roughpricer._progress import Progress
from roughpricer.calibration.parameters import Parameters
from roughpricer.calibration.repricing import reprice
from roughpricer.calibration.result import Fit, fit_rows, load
from roughpricer.calibration.search import Search
from roughpricer.calibration.targets import by_expiry, select
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.montecarlo.blocks import Runner
from roughpricer.montecarlo.settings import MonteCarlo, checked_engine
from roughpricer.pricing.results import Run
from roughpricer.quotes.result import Quotes
from roughpricer.schemes.choices import most_steps

_REPORT_NODES = 21


def calibrate(
    quotes: Quotes,
    *,
    min_maturity: float = 7 / 365,
    max_maturity: float | None = None,
    min_delta: float = 0.05,
    fixed: Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    weights: Any = "equal",
    start: Fit | RoughBergomi | str | os.PathLike[str] | None = None,
    max_evaluations: int = 200,
    engine: MonteCarlo | None = None,
    progress: bool = False,
) -> Fit:
    """Fit hurst, eta, rho and a piecewise forward variance curve to implied vols.

    It minimises the sum of squared, weighted misses. A quote with a delta under 0.25% counts only
    linearly past a miss of one vol point, so that it cannot derail the fit.

    The result depends only on the arguments. It warns if the optimiser did not converge, if a
    parameter ended on a bound, or if a quote is too far out for the model to resolve.

    Parameters
    ----------
    quotes : Quotes
        From `read_quotes`.
    min_maturity, max_maturity : float, optional
        Leave out expiries beyond these, in years.
    min_delta : float
        Leave out options whose delta, out of the money, is below this.
    fixed : dict, optional
        Values to hold, by name: ``{"hurst": 0.1}``. "xi" is a number or a `ForwardVariance`.
    bounds : dict, optional
        (low, high) by name. By default hurst is in (0.01, 0.5), eta in (0.01, 8), rho in
        (-0.999, 0), and each piece of xi in (1e-4, 25).
    weights : {"equal", "spread", "vega"} or array_like
        What multiplies each vol's miss: 1, one over the bid-ask spread, the vega, or a number for
        each row of ``quotes.to_frame()``.
    start : Fit, RoughBergomi or path, optional
        Where to start, such as yesterday's fit. If it proves far off, the default start is tried
        too, and the better of the two goes on.
    max_evaluations : int
        The most trial points that the optimiser may take in all.
    engine : MonteCarlo, optional
        The seed, the backend and the like. `paths` and `steps` size the accurate runs, which are
        always extrapolated; by default the fit chooses them.
    progress : bool
        Show a bar, if stderr is a terminal.

    Returns
    -------
    Fit
    """
    started = time.perf_counter()
    frame = select(
        check.instance("quotes", quotes, Quotes), min_maturity, max_maturity, min_delta, weights
    )
    targets, engine = by_expiry(frame), checked_engine(engine)
    if engine.vol_tolerance is not None or engine.extrapolate is False:
        name = "extrapolate = False" if engine.vol_tolerance is None else "vol_tolerance"
        raise check.InputError(
            f"{name} does not apply to a fit, which extrapolates at fixed sizes to stay smooth; "
            "leave it out, and set paths and steps if the defaults do not suit"
        )
    if isinstance(start, str | os.PathLike):
        start = load(start)
    if start is not None:
        start = check.instance(
            "start", start.model if isinstance(start, Fit) else start, RoughBergomi
        )
    parameters = Parameters(targets, fixed, bounds, start)
    if len(frame) < parameters.free.sum():
        raise check.InputError(
            f"{len(frame)} quotes cannot determine {parameters.free.sum()} parameters; "
            "loosen the filters, or hold some with fixed"
        )
    allowed = check.whole("max_evaluations", max_evaluations, 1, 100_000)

    with Progress(progress) as bar:
        search = Search(frame, targets, parameters, engine, allowed, bar)
        search.run()
        model, sized = parameters.model(search.values), search.engine
        steps = min(2 * (sized.steps or 0), most_steps(engine.scheme))
        runner = Runner(replace(sized, steps=steps, seed=(engine.seed + 1) % 2**64), bar)
        report = reprice(runner, model, targets, _REPORT_NODES)

    messages = search.faults + parameters.on_bounds(search.values)
    if far := np.count_nonzero(~report.resolved):
        messages.append(
            f"{far} of the quotes are too far out for the model to resolve; they stay in the fit "
            "with rough vols, and `status` marks them; raise min_delta to leave them out"
        )
    for message in messages:
        check.warn(message)
    run = Run(
        sized.paths or 0,
        steps,
        runner.engine.seed,
        runner.backend_name,
        time.perf_counter() - started,
    )
    rows = fit_rows(frame, report.vols, report.errors, report.resolved)
    return Fit(model, quotes.market, quotes.date, search.converged, tuple(messages), run, rows)
