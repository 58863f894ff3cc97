"""`calibrate`: it selects the quotes, runs the search, and reports from a fresh simulation."""

import os
import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from roughpricer import _checks as check
from roughpricer._parallel import one_blas_thread
from roughpricer._progress import Progress
from roughpricer._times import Time
from roughpricer.calibration.caveats import quote_caveat
from roughpricer.calibration.link_families import FAMILIES, JOINT_FAMILIES, Family
from roughpricer.calibration.parameters import Parameters, followed_curve
from roughpricer.calibration.pull import checked_pull
from roughpricer.calibration.repricing import Repriced
from roughpricer.calibration.result import Fit, fit_rows, load
from roughpricer.calibration.stages import Stages
from roughpricer.calibration.targets import Target, by_expiry, select, without_stale_expiries
from roughpricer.calibration.vix import select_vix
from roughpricer.engine.runner import Runner
from roughpricer.engine.settings import MonteCarlo, checked_engine, fixed_samples, fixed_steps
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.caveats import Caveat
from roughpricer.model.curve import swap_vol
from roughpricer.model.links import as_link, link_from_text, why_not_saved
from roughpricer.model.origin import origin_of
from roughpricer.model.parameters import PARAMETERS
from roughpricer.quotes.result import Quotes

#: A variance swap is far from the strip if it differs by this vol, and by this share.
_SWAP_GAP, _SWAP_SHARE = 0.03, 0.15
_ERROR = attrgetter("error")


@one_blas_thread
def calibrate(
    quotes: Quotes,
    *,
    min_maturity: Time = 7 / 365,
    max_maturity: Time | None = None,
    min_delta: float = 0.05,
    fit_decay: bool = False,
    link: Any = None,
    vix: Quotes | None = None,
    vix_weights: Mapping[str, float] | None = None,
    fixed: Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    weights: Any = "equal",
    start: Fit | RoughBergomi | str | os.PathLike[str] | None = None,
    pull: float = 0.0,
    max_evaluations: int = 200,
    engine: MonteCarlo | None = None,
    progress: bool = False,
) -> Fit:
    """Fit hurst, eta, rho, a piecewise forward variance curve and, if asked, the decay.

    It minimises the sum of squared, weighted misses. A quote with a delta under 0.25% counts only
    linearly past a miss of one vol point, so that it cannot derail the fit.

    The result depends only on the arguments. It warns if the optimiser did not converge, if a
    parameter ended on a bound, if a quote is too far out for the model to resolve, if the model's
    variance swaps are far from the quotes' own, or if decay would fit much better. A refit from a
    `Fit` warns if a parameter jumps for little gain.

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
    link : {"hyperbolic", "mixed", "quintic"} or a link, optional
        A name fits that kind of link too, and a link is held as it is. A fit with a function of
        your own cannot be saved.
    vix : Quotes, optional
        VIX options of the same day. Those of two weeks or more and a delta of 0.05 are fitted too,
        with their futures. The link is then hyperbolic by default, and the decay is fitted.
    vix_weights : dict, optional
        What multiplies the rms miss of their "vols" and of their "futures", as decimals, against 1
        for the index's vols. By default 0.04 and 0.5.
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
    pull : float
        A vol, such as 0.0003, that holds the fit near `start`. The loss is then
        ``rmse**2 + pull**2 * sum(((p - start) / move)**2)``, with moves of 0.03, 0.2, 0.05 and 0.2
        for hurst, eta, rho and decay. The curve is not pulled.
    max_evaluations : int
        The most trial points that the optimiser may take in all.
    engine : MonteCarlo, optional
        The seed, the backend and the like. The search always runs on `Averaged`. The final check
        runs on the engine's scheme with twice its steps, extrapolated; as for a smile, `steps`
        with no scheme named mean `Hybrid`. By default the fit chooses the sizes, and checks only
        8 of more than 18 expiries at the full ones. With `paths` given, it checks them all.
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
    frame, left_out = without_stale_expiries(frame, quotes)
    targets = by_expiry(frame)
    engine = checked_engine(engine)
    if engine.vol_tolerance or engine.price_tolerance or engine.extrapolate is False:
        name = "extrapolate = False" if engine.extrapolate is False else "a tolerance"
        raise check.InputError(
            f"{name} does not apply to a fit, which extrapolates at fixed sizes to stay smooth; "
            "leave it out, and set paths and steps if the defaults do not suit"
        )
    pull = checked_pull(pull)
    start = load(start) if isinstance(start, str | os.PathLike) else start
    is_refit = isinstance(start, Fit)
    start = _first_model(start, quotes, targets, pull)
    if isinstance(fixed, Mapping) and "link" in fixed:  # as in vars(model)
        fixed = dict(fixed)
        held = fixed.pop("link")
        link = held if link is None else link
    fit_decay = check.instance("fit_decay", fit_decay, bool)
    vix_rows = None
    if vix is not None:
        vix_rows = select_vix(vix, quotes, max_maturity, vix_weights, len(frame))
        link = "hyperbolic" if link is None else link
        fit_decay = fit_decay or not (isinstance(fixed, Mapping) and "decay" in fixed)
    elif vix_weights is not None:
        raise check.InputError("vix_weights weigh the VIX's quotes; give those as vix")
    link = _checked_link(link, start, FAMILIES if vix is None else JOINT_FAMILIES)
    unknowns = partial(Parameters, targets, fixed, bounds, fit_decay=fit_decay)
    parameters = unknowns(start=start, link=link)
    if len(frame) < parameters.free.sum():
        raise check.InputError(
            f"{len(frame)} quotes cannot determine {parameters.free.sum()} parameters; "
            "loosen the filters, or hold some with fixed"
        )
    allowed = check.whole("max_evaluations", max_evaluations, 1, 100_000)

    with Progress(progress) as bar:

        def solved(parameters: Parameters, vix_rows: pd.DataFrame | None = None) -> _Solved:
            stages = Stages(frame, targets, parameters, engine, allowed, bar, vix_rows, pull)
            return _Solved(stages, parameters, *stages.run())

        # A new link starts from the plain model's fit, and should end no worse than that.
        plain = None
        if parameters.is_link_new and vix is None and not pull:
            plain = solved(unknowns(start=start and replace(start, link=None)))
            parameters = unknowns(start=plain.model, link=link)
        found = solved(parameters, vix_rows)
        if plain and found.error > plain.error:  # so start at the exponential
            nearest = parameters.nearest_to_plain(plain.model)
            found = min(found, solved(unknowns(start=nearest, link=link)), key=_ERROR)
            if found.error > plain.error:  # noise has misled that search too, so stay there
                held = {name: getattr(nearest, name) for name in PARAMETERS}
                stayed = solved(Parameters(targets, held, None, None, False, nearest.link))
                found = min(found, stayed, key=_ERROR)

    stages, parameters, runner, report = found
    model = found.model
    all_strips = quotes._strip_vols()
    strips = {target.maturity: all_strips[target.maturity] for target in targets}
    messages = stages.faults + parameters.on_bounds(stages.search.values) + _swap_gap(model, strips)
    messages += left_out + (stages.needless_jumps(start) if is_refit and start else [])
    values = stages.all_rows(report)
    errors = stages.search.standard_errors(values)
    messages += parameters.undetermined(model, errors)
    is_decay_free = parameters.free[parameters.are_named("decay")].any()
    if not (link or is_decay_free or "decay" in (fixed or {})):
        messages += stages.decay_advice(report)
    if far := np.count_nonzero(~report.resolved):
        messages.append(
            f"{far} of the quotes are too far out for the model to resolve; they stay in the fit "
            "with approximate vols, and `status` marks them; raise min_delta to leave them out"
        )
    for message in messages:
        check.warn(str(message))
    messages += map(quote_caveat, quotes._doubts)  # the reader has warned of these
    run = runner.report(fixed_samples(runner.engine), fixed_steps(runner.engine))
    run = replace(run, seconds=time.perf_counter() - started)
    rows = fit_rows(frame, report.vols, report.errors, report.resolved)
    of_vix: dict[str, Any] = {}
    if vix is not None and vix_rows is not None:
        no_errors = np.full(len(vix_rows), np.nan)
        all_resolved = np.full(len(vix_rows), True)
        of_vix["_vix_rows"] = fit_rows(vix_rows, values[len(frame) :], no_errors, all_resolved)
        of_vix["_vix_chain"] = vix._rows, origin_of(vix.market).listings
    return Fit(
        model=model,
        market=quotes.market,
        date=quotes.date,
        converged=stages.converged,
        messages=tuple(messages),
        run=run,
        _rows=rows,
        _underlying=quotes._underlying,
        _strip_vols=tuple(strips.values()),
        _quotes=quotes._rows,
        _errors=tuple(errors.items()),
        _listings=origin_of(quotes.market).listings,
        **of_vix,
    )


class _Solved(NamedTuple):
    """One finished search, with the runner and the vols of its check."""

    stages: Stages
    parameters: Parameters
    runner: Runner
    report: Repriced

    @property
    def model(self) -> RoughBergomi:
        return self.parameters.model(self.stages.search.values)

    @property
    def error(self) -> float:
        return self.stages.search.error(self.report.vols)


def _first_model(
    start: Any, quotes: Quotes, targets: list[Target], pull: float
) -> RoughBergomi | None:
    """Return the model that the search starts from, if one was given."""
    if start is None:
        if pull:
            raise check.InputError(
                f"pull = {pull:g} holds a fit near an earlier one; give that as start (--start)"
            )
        return None
    if isinstance(start, RoughBergomi):
        return start
    if not isinstance(start, Fit):
        raise check.InputTypeError(
            f"start must be a RoughBergomi, a Fit or the path of one, got {check.shown(start)}"
        )
    if not pull:
        return start.model
    if quotes._underlying and start._underlying not in ("", quotes._underlying):
        check.warn(
            f"these quotes of {quotes._underlying} are pulled to a fit of {start._underlying}"
        )
    if quotes.date and start.date and start.date > quotes.date:
        check.warn(f"these quotes of {quotes.date} are pulled to a later fit, of {start.date}")
    # The rest will hardly move, so with a good guess at the curve one step ends the search.
    xi = followed_curve(start.model.xi, by_expiry(start.to_frame()), targets)
    return replace(start.model, xi=xi)


def _checked_link(link: Any, start: RoughBergomi | None, families: dict[str, Family]) -> Any:
    """Return a family to fit, or a link to hold."""
    if isinstance(link, str):
        return (
            link_from_text(link) if ":" in link else families[check.one_of("link", link, families)]
        )
    if as_link(link) and (reason := why_not_saved(link)):
        check.warn(reason)
    if link is None and start is not None and start.link is not None:
        check.warn(
            "the start has a link, but this fit has none; pass link (--link) to go on with it"
        )
    return link


def _swap_gap(model: RoughBergomi, strips: dict[float, float]) -> list[str]:
    """Return a message if the model's variance swaps are far from the quotes' own strips."""
    gaps = {maturity: abs(swap_vol(model.xi, maturity) - vol) for maturity, vol in strips.items()}
    far = [time for time, gap in gaps.items() if gap > max(_SWAP_GAP, _SWAP_SHARE * strips[time])]
    if not far:
        return []
    worst = max(far, key=gaps.__getitem__)
    remedy = "" if model.decay else "fit the decay, or "
    text = (
        f"at {len(far)} of {len(strips)} expiries the model's variance swap is far from the "
        f"quotes' own strip: at {worst:.3g} years, {swap_vol(model.xi, worst):.1%} against "
        f"{strips[worst]:.1%}; unless the quoted strikes are too narrow for a strip, {remedy}fix "
        "xi at quotes.forward_variance() (--fixed xi=strip)"
    )
    return [Caveat(text, "swaps")]
