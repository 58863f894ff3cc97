"""The public function `vix_smile`: the VIX future, and the smile of options on it."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from roughpricer import _checks as check
from roughpricer._arrays import Floats, round_up
from roughpricer._progress import Progress
from roughpricer._times import Time, years_or_date
from roughpricer.engine import settings
from roughpricer.engine.runner import Runner
from roughpricer.engine.settings import MonteCarlo
from roughpricer.model.bergomi import RoughBergomi, checked_maturity, model_line
from roughpricer.model.curve import warn_of_fit
from roughpricer.model.dynamics import Dynamics
from roughpricer.model.market import Market, checked_market, now_of
from roughpricer.schemes.hybrid.scheme import Hybrid
from roughpricer.smiles import strikes as strike_ways
from roughpricer.smiles.estimating import with_misses_marked
from roughpricer.smiles.linked_vix import LinkedVix
from roughpricer.smiles.results import Smile, make_smile
from roughpricer.smiles.vix_sums import Vix, VixSums
from roughpricer.smiles.vols import Vols, read_vols
from roughpricer.statistics.extrapolation import unbiased_level
from roughpricer.statistics.regression import warn_if_tail_unseen
from roughpricer.statistics.status import UNRESOLVED

#: The samples are independent, so a run grows as the hybrid scheme's does.
_POLICY = Hybrid.policy
#: The samples that are summed together. A first run then has blocks for several threads.
_BLOCK = 2_048
#: The rough cost of one sample, in time steps of a smile.
_SAMPLE_COST = 256


def vix_smile(
    model: RoughBergomi,
    maturity: Time,
    *,
    strikes: ArrayLike | None = None,
    log_strikes: ArrayLike | None = None,
    window: Time = 30 / 365,
    market: Market | None = None,
    engine: MonteCarlo | None = None,
    progress: bool = False,
) -> Smile:
    """Price the VIX future and options on it, and give their Black implied vols.

    With no link the smile is nearly flat, unlike the market's.

    Parameters
    ----------
    model : RoughBergomi
    maturity : time
        Years, a tenor, a time difference or a date.
    strikes, log_strikes : array_like, optional
        At most one of these: K as a decimal, 0.2 for a VIX of 20; or log(K / future). With
        neither, 21 strikes that suit the maturity.
    window : time
        The span over which the VIX averages the forward variance, at most a year.
    market : Market, optional
        Only its valuation date is used.
    engine : MonteCarlo, optional
        By default, a tolerance of 10 bp. There is no time step, so `steps`, `scheme` and
        `extrapolate` change nothing, and `run.steps` is 0.
    progress : bool
        Show a bar for long work, if stderr is a terminal.

    Returns
    -------
    Smile
        `forward` is the future, as a decimal, and `forward_error` its standard error, which
        `price_errors` include. Prices are not discounted.

    Examples
    --------
    >>> model = RoughBergomi(hurst=0.1, eta=0.3, rho=-0.9, xi=0.235**2)
    >>> round(vix_smile(model, 0.5, window=1 / 12).forward, 3)
    0.234
    """
    check.instance("model", model, RoughBergomi)
    maturity = checked_maturity(maturity, today=now_of(checked_market(market)))
    window = check.real("window (in years)", years_or_date("window", window), 1e-6, 1)
    engine = settings.checked_engine(engine)
    dynamics = Dynamics.of(model)
    kind = Vix if dynamics.link is None else LinkedVix
    vix = kind.of(dynamics, maturity, window, engine)
    warn_of_fit(model.xi, market, maturity + window, of_swaps=True)
    way, values = strike_ways.chosen(log_strikes=log_strikes, strikes=strikes)
    if way:
        row = strike_ways.checked_strikes(way, values)
    else:
        row = strike_ways.even_log_strikes(max(vix.log_std, 0.01), shift=2)
    if way == "strikes" and row.min() > 10 * vix.level:
        check.warn(f"strikes are decimals, so a VIX of {row[0]:g} is {row[0] / 100:g}")

    tolerance = settings.tolerance_of(engine) if model.eta else None
    samples = (
        _POLICY.first_samples
        if tolerance
        else settings.fixed_samples(replace(engine, scheme=Hybrid()))
    )
    with Progress(progress) as bar:
        runner = Runner(engine, bar)
        futures = VixSums(vix, vix.future_variables)
        while True:
            sums = runner.total(futures, range(samples), _BLOCK, _SAMPLE_COST, "the future")
            found = futures.estimate(sums)
            future = vix.level * float(found.means[0, 0])
            logs = np.log(row / future) if way == "strikes" else row
            vols = _options(runner, vix, maturity, future, logs, samples)
            if not tolerance or (wanted := _next_size(vols, tolerance)) is None:
                break
            samples = wanted

    warn_if_tail_unseen("the VIX future", vix.log_std, samples)
    if tolerance:
        vols = with_misses_marked(vols, tolerance, _POLICY)
    if not model.eta:
        vols.status[:] = f"{UNRESOLVED}: eta = 0 makes the VIX certain, so it has no vol"
    run = runner.report(samples, 0, "exact")
    absolute = row if way == "strikes" else future * np.exp(logs)
    smile = make_smile(
        vols, maturity, future, 1.0, absolute, logs, run, vix.log_std / maturity**0.5
    )
    error = vix.level * float(found.errors(np.ones(1))[0])
    smile = replace(smile, _way=way, _model_line=model_line(model), _is_vix=True)
    return replace(smile, forward_error=error, price_errors=np.hypot(smile.price_errors, error))


def _options(
    runner: Runner, vix: Vix, maturity: float, future: float, log_strikes: Floats, samples: int
) -> Vols:
    """Return the implied vols of VIX options, on this future."""
    work = VixSums(vix, partial(vix.option_variables, future, log_strikes))
    cost = _SAMPLE_COST + 20 * len(log_strikes)
    sums = runner.total(
        work, range(samples), _BLOCK, cost, f"{samples * vix.paths_per_sample:,} paths"
    )
    return read_vols(work.estimate(sums), log_strikes, maturity, unbiased_level(), "float64")


def _next_size(vols: Vols, tolerance: float) -> int | None:
    """Return the samples for the strikes that the budget can bring within tolerance, if any."""
    # The margin saves a third run when the second falls just short.
    wanted = 1.3 * np.maximum(_POLICY.needs(vols, tolerance)[1], vols.samples)
    hopeful = wanted[
        wanted * _SAMPLE_COST <= _POLICY.budget(tolerance / settings.DEFAULT_TOLERANCE) / 4
    ]
    return round_up(int(hopeful.max()), 4_096) if hopeful.size else None
