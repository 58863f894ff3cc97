"""Calibration: selects the quotes, searches, and reports from a fresh run."""

import os
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from roughpricer import _checks as check
from roughpricer._parallel import one_blas_thread
from roughpricer._progress import Progress
from roughpricer._times import Time
from roughpricer.calibration.caveats import OF_QUOTES
from roughpricer.calibration.parameters import SHAPE_NAMES, Parameters
from roughpricer.calibration.result import Fit, fit_rows, load
from roughpricer.calibration.stages import Stages
from roughpricer.calibration.targets import by_expiry, select
from roughpricer.engine.settings import MonteCarlo, checked_engine, fixed_samples, fixed_steps
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.curve import swap_vol
from roughpricer.quotes.result import Quotes

#: A variance swap is far from the strip if it differs by this vol, and by this share.
_SWAP_GAP, _SWAP_SHARE = 0.03, 0.15


@one_blas_thread
def calibrate(
    quotes: Quotes,
    *,
    min_maturity: Time = 7 / 365,
    max_maturity: Time | None = None,
    min_delta: float = 0.05,
    fit_decay: bool = False,
    fixed: Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    weights: Any = "equal",
    start: Fit | RoughBergomi | str | os.PathLike[str] | None = None,
    max_evaluations: int = 200,
    engine: MonteCarlo | None = None,
    progress: bool = False,
) -> Fit:
    """Fit hurst, eta, rho, a piecewise forward variance curve and, if asked, the decay.

    It minimises the sum of squared, weighted misses. A quote with a delta under 0.25% counts only
    linearly past a miss of one vol point, so that it cannot derail the fit.

    The result depends only on the arguments. It warns if the optimiser did not converge, if a
    parameter ended on a bound, if a quote is too far out for the model to resolve, if the model's
    variance swaps are far from the quotes' own, or if decay would fit much better.

    Parameters
    ----------
    quotes : Quotes
        From `read_quotes`.
    min_maturity, max_maturity : time, optional
        Leave out expiries beyond these: years, tenors or dates.
    min_delta : float
        Leave out options whose delta, out of the money, is below this.
    fit_decay : bool
        Fit the kernel's `decay` too, as bounds for it also do. Otherwise it is 0, or as `fixed`.
    fixed : dict, optional
        Values to hold, by name: ``{"hurst": 0.1}``. "xi" is a number or a `ForwardVariance`.
    bounds : dict, optional
        (low, high) by name. By default hurst is in (0.01, 0.5), eta in (0.01, 8), rho in
        (-0.999, 0), decay in (0, 20), and each piece of xi in (1e-4, 25).
    weights : {"equal", "spread", "vega"} or array_like
        What multiplies each vol's miss: 1, one over the bid-ask spread, the vega, or a number for
        each row of ``quotes.to_frame()``.
    start : Fit, RoughBergomi or path, optional
        Where to start, such as yesterday's fit. If it proves far off, the default start is tried
        too, and the better of the two goes on.
    max_evaluations : int
        The most trial points that the optimiser may take in all.
    engine : MonteCarlo, optional
        The seed, the backend and the like. The search always runs on `Averaged`. The final check
        runs on the engine's scheme with twice its steps, extrapolated; as for a smile, `steps`
        with no scheme named mean `Hybrid`. By default the fit chooses the sizes.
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
    if engine.vol_tolerance or engine.price_tolerance or engine.extrapolate is False:
        name = "extrapolate = False" if engine.extrapolate is False else "a tolerance"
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
    parameters = Parameters(
        targets, fixed, bounds, start, check.instance("fit_decay", fit_decay, bool)
    )
    if len(frame) < parameters.free.sum():
        raise check.InputError(
            f"{len(frame)} quotes cannot determine {parameters.free.sum()} parameters; "
            "loosen the filters, or hold some with fixed"
        )
    allowed = check.whole("max_evaluations", max_evaluations, 1, 100_000)

    with Progress(progress) as bar:
        stages = Stages(frame, targets, parameters, engine, allowed, bar)
        runner, report = stages.run()

    model = parameters.model(stages.search.values)
    all_strips = quotes._strip_vols()
    strips = {target.maturity: all_strips[target.maturity] for target in targets}
    messages = stages.faults + parameters.on_bounds(stages.search.values) + _swap_gap(model, strips)
    errors = {}
    if parameters.free.any():
        errors = parameters.errors_by_name(stages.search.standard_errors(report.vols))
    messages += parameters.undetermined(stages.search.values, errors)
    if not (parameters.free[SHAPE_NAMES.index("decay")] or "decay" in (fixed or {})):
        messages += stages.decay_advice(report)
    if far := np.count_nonzero(~report.resolved):
        messages.append(
            f"{far} of the quotes are too far out for the model to resolve; they stay in the fit "
            "with rough vols, and `status` marks them; raise min_delta to leave them out"
        )
    for message in messages:
        check.warn(message)
    messages += [OF_QUOTES + doubt for doubt in quotes._doubts]  # the reader has warned of these
    run = runner.report(fixed_samples(runner.engine), fixed_steps(runner.engine))
    run = replace(run, seconds=time.perf_counter() - started)
    rows = fit_rows(frame, report.vols, report.errors, report.resolved)
    found = model, quotes.market, quotes.date, stages.converged, tuple(messages), run, rows
    return Fit(
        *found,
        quotes._underlying,
        tuple(strips.values()),
        quotes._rows,
        _errors=tuple(errors.items()),
    )


def _swap_gap(model: RoughBergomi, strips: dict[float, float]) -> list[str]:
    """Say where the model's variance swaps are far from those that the quotes replicate."""
    gaps = {maturity: abs(swap_vol(model.xi, maturity) - vol) for maturity, vol in strips.items()}
    far = [time for time, gap in gaps.items() if gap > max(_SWAP_GAP, _SWAP_SHARE * strips[time])]
    if not far:
        return []
    worst = max(far, key=gaps.__getitem__)
    remedy = "" if model.decay else "fit the decay, or "
    return [
        f"at {len(far)} of {len(strips)} expiries the model's variance swap is far from the "
        f"quotes' own strip: at {worst:.3g} years, {swap_vol(model.xi, worst):.1%} against "
        f"{strips[worst]:.1%}; unless the quoted strikes are too narrow for a strip, {remedy}fix "
        "xi at quotes.forward_variance() (--fixed xi=strip)"
    ]
