"""The fit: least squares on a surrogate that accurate runs correct.

SciPy minimises the surrogate's residuals plus a fixed correction: the gap between an accurate run
and the surrogate at the latest parameters. Once the parameters stop moving, the residuals are the
accurate run's, so the surrogate's noise and time-step bias have left the result.
"""

import os
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from roughpricer import _checks as check
from roughpricer._arrays import Floats
from roughpricer._progress import Progress
from roughpricer.calibration.parameters import Parameters
from roughpricer.calibration.repricing import reprice
from roughpricer.calibration.result import Fit, fit_rows, load
from roughpricer.calibration.surrogate import Surrogate
from roughpricer.calibration.targets import Target, by_expiry, select
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.montecarlo.blocks import Runner
from roughpricer.montecarlo.settings import MonteCarlo, checked_engine
from roughpricer.pricing.results import Run
from roughpricer.quotes.result import Quotes
from roughpricer.schemes.choices import most_steps

#: Paths times expiries in an accurate run, and the bounds on its paths.
_WORK, _LEAST_PATHS, _MOST_PATHS = 2**22, 2**17, 2**19
_FIRST_STEPS, _MOST_STEPS = 128, 2_048
_NODES, _REPORT_NODES = 13, 21
#: The steps double while the bias is over this, and over this share of the fit's error.
_BIAS_AIM, _BIAS_SHARE = 2e-4, 0.05
#: The fit has settled when a correction moves the vols by less than this, or this share of the error.
_SETTLED, _SETTLED_SHARE = 2e-4, 0.1
_MOST_CORRECTIONS = 8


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
    max_evaluations: int = 100,
    engine: MonteCarlo | None = None,
    progress: bool = False,
) -> Fit:
    """Fit hurst, eta, rho and a piecewise forward variance curve to implied vols.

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
        Where to start, such as yesterday's fit.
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
        search = _Search(frame, targets, parameters, engine, allowed, bar)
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


class _Search:
    """The rounds of least squares and correction."""

    def __init__(
        self,
        frame: pd.DataFrame,
        targets: list[Target],
        parameters: Parameters,
        engine: MonteCarlo,
        evaluations: int,
        bar: Progress,
    ) -> None:
        paths = min(max(_WORK // len(targets) // 4_096 * 4_096, _LEAST_PATHS), _MOST_PATHS)
        self._may_refine = engine.steps is None
        self.engine = replace(
            engine,
            paths=engine.paths or paths,
            steps=engine.steps or _FIRST_STEPS,
            extrapolate=True,
        )
        self.values = parameters.start
        self.converged = False
        self.faults: list[str] = []
        self._surrogate = Surrogate(targets, parameters, self.engine)
        self._targets, self._parameters, self._bar = targets, parameters, bar
        self._market, self._weights = frame["market_vol"].to_numpy(), frame["weight"].to_numpy()
        self._allowed = self._left = evaluations

    def run(self) -> None:
        if not self._parameters.free.any():
            self.converged = True
            return
        solved = self._solve(np.zeros(len(self._market)))
        for _ in range(_MOST_CORRECTIONS):
            if self._left <= 0:
                break
            model = self._parameters.model(self.values)
            accurate = reprice(Runner(self.engine, self._bar), model, self._targets, _NODES)
            before, error = (
                self._surrogate.vols(self.values),
                self._size(accurate.vols - self._market),
            )
            solved = self._solve(accurate.vols - before)
            steps, biased = (
                self.engine.steps or 0,
                accurate.bias > max(_BIAS_AIM, _BIAS_SHARE * error),
            )
            if biased and self._may_refine and steps < _MOST_STEPS:
                self.engine = replace(self.engine, steps=2 * steps)
            elif self._size(self._surrogate.vols(self.values) - before) < max(
                _SETTLED, _SETTLED_SHARE * error
            ):
                self.converged = solved
                if biased:
                    self.faults.append(
                        f"a time-step bias of about {accurate.bias * 1e4:.0f} bp remains at {steps:,} "
                        "steps; set more steps in the engine"
                    )
                break
        if not self.converged:
            self.faults.append(
                f"the optimiser did not converge in {self._allowed - self._left} evaluations; "
                "start again from this fit, raise max_evaluations or paths, or fix a parameter"
            )

    def _size(self, misses: Floats) -> float:
        return float(np.sqrt(np.mean((misses * self._weights) ** 2)))

    def _solve(self, correction: Floats) -> bool:
        parameters, free = self._parameters, self._parameters.free

        def filled(entries: Floats) -> Floats:
            values = self.values.copy()
            values[free] = entries
            return values

        def residuals(entries: Floats) -> Floats:
            misses = self._surrogate.vols(filled(entries)) + correction - self._market
            self._left -= 1
            self._bar.begin(f"fitting: error {self._size(misses):.3%}", None)
            # In basis points, so that SciPy's absolute test of the gradient does not stop it early.
            return np.asarray(1e4 * misses * self._weights)

        sizes = np.concatenate(
            [[0.1, 1.0, 0.3], np.full(len(parameters.knots), np.median(self._market) ** 2)]
        )
        result = least_squares(
            residuals,
            self.values[free],
            lambda entries: (
                1e4 * self._weights[:, None] * self._surrogate.jacobian(filled(entries))
            ),
            bounds=(parameters.lower[free], parameters.upper[free]),
            x_scale=sizes[free],
            ftol=1e-3,
            xtol=1e-4,
            max_nfev=self._left,
        )
        self.values = filled(result.x)
        return bool(result.success)
