"""The public functions `smile` and `surface`."""

from dataclasses import astuple, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from roughpricer import _checks as check
from roughpricer._arrays import Floats
from roughpricer._parallel import on_threads, one_blas_thread, thread_count
from roughpricer._progress import Progress
from roughpricer._times import Time
from roughpricer.engine.runner import Runner
from roughpricer.engine.settings import MonteCarlo, checked_engine, tolerance_of, with_scheme_chosen
from roughpricer.marks.setting import Marked, Setting
from roughpricer.model.bergomi import MAX_MATURITY, RoughBergomi, checked_maturity, model_line
from roughpricer.model.curve import swap_vol, warn_of_fit
from roughpricer.model.dynamics import Dynamics
from roughpricer.model.market import Market, maturities_in, maturity_in
from roughpricer.smiles import strikes as strike_ways
from roughpricer.smiles.doubts import with_doubts_stated
from roughpricer.smiles.estimating import (
    Expiry,
    levels_of,
    price_at_fixed_sizes,
    price_to_tolerance,
)
from roughpricer.smiles.far_strikes import FarSlopes, with_far_strikes
from roughpricer.smiles.jacobian import parameter_names, vol_jacobian
from roughpricer.smiles.marked import marked_surface
from roughpricer.smiles.results import Smile, Surface, make_smile
from roughpricer.smiles.vols import Vols
from roughpricer.statistics.status import OK

#: The largest surface of one call, as the sums of all its options are held at once.
MAX_MATURITIES = 256
MAX_OPTIONS = 50_000


def smile(
    model: RoughBergomi | Marked,
    maturity: Time,
    *,
    log_strikes: ArrayLike | None = None,
    strikes: ArrayLike | None = None,
    deltas: ArrayLike | None = None,
    market: Market | None = None,
    engine: MonteCarlo | None = None,
    progress: bool = False,
) -> Smile:
    """Price European options at one maturity, and give their Black implied vols.

    Parameters
    ----------
    model : RoughBergomi or Fit
        A fit gives its marked surface, with no simulation, and by default its own market.
    maturity : time
        Years, at most 100; a tenor such as "3m"; a time difference; or, if the market has a
        valuation date, a date.
    log_strikes, strikes, deltas : array_like, optional
        At most one of these, with up to 2,000 values: log(K / F); K; or forward deltas, 0.25 for a
        call and -0.25 for a put, whose strikes a pilot run finds. With none, 21 strikes that suit
        the maturity.
    market : Market, optional
        By default, spot 1 and no rates.
    engine : MonteCarlo, optional
        By default, a tolerance of 10 bp.
    progress : bool
        Show a bar for long work, if stderr is a terminal.

    Returns
    -------
    Smile

    Notes
    -----
    For an optimiser, use `implied_vols`; the note under `surface` says why.

    Examples
    --------
    >>> model = RoughBergomi(hurst=0.07, eta=1.9, rho=-0.9, xi=0.235**2)
    >>> smile(model, 1.0, log_strikes=[-0.5, 0.0, 0.2]).implied_vols.round(2)
    array([0.33, 0.2 , 0.15])
    """
    way, values = strike_ways.chosen(log_strikes=log_strikes, strikes=strikes, deltas=deltas)
    rows = [strike_ways.checked_strikes(way, values)] if way else []
    setting = Setting.of(model, market)
    years = maturity_in(setting.market, maturity)
    return _surface(setting, [years], way, rows, engine, progress)[0]


def surface(
    model: RoughBergomi | Marked,
    maturities: Any,
    *,
    log_strikes: Any = None,
    strikes: Any = None,
    deltas: Any = None,
    market: Market | None = None,
    engine: MonteCarlo | None = None,
    jacobian: bool = False,
    progress: bool = False,
) -> Surface:
    """Price smiles at many maturities from one simulation, each with its full number of steps.

    At fixed sizes each smile is the one that `smile` gives. A vol is then smooth in every
    parameter, except where its strike passes out of the paths' reach and is priced apart.

    Parameters
    ----------
    model : RoughBergomi or Fit
        A fit gives its marked surface, with no simulation, and by default its own market.
    maturities : array_like
        Up to 256 times, in any order.
    log_strikes, strikes, deltas : array_like, optional
        As for `smile`: one flat list for all maturities, or a row for each. Rows may differ in
        length.
    market, engine, progress
        As for `smile`.
    jacobian : bool
        Also give the vols' derivatives in the model's parameters, at fixed strikes and on the same
        random numbers. A function `xi` is shifted in parallel. Each parameter costs up to two
        surfaces.

    Returns
    -------
    Surface

    Notes
    -----
    Do not let an optimiser take differences of these vols with its default step. In float32 that
    measures rounding, and `scipy.optimize.least_squares` then reports success at a wrong answer.
    Use `implied_vols`, which is made for that, or give it ``surface(..., jacobian=True).jacobian``.

    Examples
    --------
    >>> model = RoughBergomi(hurst=0.07, eta=1.9, rho=-0.9, xi=0.235**2)
    >>> surface(model, [0.25, 1.0], deltas=[-0.25, 0.5, 0.25]).implied_vols.shape
    (2, 3)
    """
    setting = Setting.of(model, market)
    layout = checked_layout(
        maturities, setting.market, log_strikes=log_strikes, strikes=strikes, deltas=deltas
    )
    return _surface(setting, *layout, engine, progress, check.instance("jacobian", jacobian, bool))


def checked_layout(
    maturities: object, market: Market, **ways: Any
) -> tuple[list[float], str, list[Floats]]:
    """Return a surface's maturities, the way that its strikes are given, and their rows."""
    times = check.reals(
        "maturities",
        maturities_in(market, "maturities", maturities),
        0,
        MAX_MATURITY,
        low_open=True,
        most=MAX_MATURITIES,
    )
    checked_maturity(times.max(), f"maturities[{times.argmax()}]")
    way, values = strike_ways.chosen(**ways)
    rows = strike_ways.by_maturity(way, values, len(times)) if way else []
    if (options := len(rows) * max(map(len, rows), default=0)) > MAX_OPTIONS:
        raise check.InputError(
            f"a surface holds at most {MAX_OPTIONS:,} options, got {options:,}; price it in parts"
        )
    return times.tolist(), way, rows


def _surface(
    setting: Setting,
    maturities: list[float],
    way: str,
    rows: list[Floats],
    engine: MonteCarlo | None,
    progress: bool,
    jacobian: bool = False,
) -> Surface:
    """Return a surface from a fit's marks, or else by simulation."""
    model = setting.model
    market = setting.market
    engine = checked_engine(engine)
    if setting.marks is None:
        return _price(model, maturities, way, rows, market, engine, progress, jacobian)
    marked = marked_surface(setting, maturities, way, rows, engine.seed)
    if not jacobian:
        return marked
    # The gap to the market is held, so the vols move as the model's do.
    logs = [smile.log_strikes for smile in marked]
    bare = _price(model, maturities, "log_strikes", logs, market, engine, progress, jacobian)
    return replace(marked, jacobian=bare.jacobian, parameters=bare.parameters)


@one_blas_thread
def _price(
    model: RoughBergomi,
    maturities: list[float],
    way: str,
    rows: list[Floats],
    market: Market,
    engine: MonteCarlo,
    progress: bool,
    jacobian: bool,
) -> Surface:
    """Simulate a surface of the bare model. `way` names what `rows` hold, such as "deltas"."""
    warn_of_fit(model.xi, market, max(maturities))
    tolerance = tolerance_of(engine)
    forwards = market.forward(maturities).tolist()
    engine = with_scheme_chosen(engine, to_tolerance=tolerance is not None)
    with Progress(progress) as bar:
        runner = Runner(engine, bar)
        if way == "strikes":
            logs = list(map(strike_ways.to_log_strikes, rows, forwards))
        elif way == "deltas":
            logs = strike_ways.log_strikes_at_deltas(runner, model, maturities, rows)
        else:
            logs = rows or [strike_ways.default_log_strikes(model, end) for end in maturities]
        expiries = [Expiry(*pair) for pair in zip(maturities, logs, strict=True)]
        if tolerance is None:
            results = price_at_fixed_sizes(runner, model, expiries)
        else:
            results = price_to_tolerance(runner, model, expiries, tolerance)

    smiles = []
    dynamics = Dynamics.of(model)

    def completed(at: int) -> tuple[Vols, FarSlopes | None]:
        vols = with_doubts_stated(engine, dynamics, expiries[at], results[at], tolerance)
        return with_far_strikes(engine, dynamics, expiries[at], vols, tolerance, jacobian=jacobian)

    is_whole = all((priced.found.status == OK).all() for priced in results)
    threads = 1 if is_whole else thread_count(engine.threads)
    all_vols, far_slopes = zip(*on_threads(completed, range(len(results)), threads), strict=True)
    for at, (maturity, forward, priced, vols) in enumerate(
        zip(maturities, forwards, results, all_vols, strict=True)
    ):
        run = runner.report(priced.found.samples, priced.steps)
        strikes = rows[at] if way == "strikes" else forward * np.exp(logs[at])
        discount = market.discount(maturity)
        level = swap_vol(model.xi, maturity)
        made = make_smile(vols, maturity, forward, discount, strikes, logs[at], run, level)
        smiles.append(replace(made, _way=way, _model_line=model_line(model)))
    dynamics.warn_of_link(max(maturities), min(smile.run.paths for smile in smiles))
    found = Surface(tuple(smiles), *np.array([astuple(r.at_the_money) for r in results]).T)
    if not jacobian:
        return found

    levels_at = partial(levels_of, engine, tolerance=tolerance)
    with Progress(progress) as bar:
        derivatives = vol_jacobian(Runner(engine, bar), model, smiles, levels_at, far_slopes)
    return replace(found, jacobian=derivatives, parameters=parameter_names(model))
