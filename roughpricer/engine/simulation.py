"""Simulated paths of the spot and the variance."""

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Reals
from roughpricer._memory import require_room
from roughpricer._times import Time
from roughpricer.backends.batches import for_each_batch
from roughpricer.engine.runner import backend_for
from roughpricer.engine.settings import (
    MonteCarlo,
    checked_engine,
    fixed_steps,
    require_fixed_sizes,
    sampling_of,
)
from roughpricer.model.bergomi import RoughBergomi, checked_maturity
from roughpricer.model.bumped_market import BumpedMarket
from roughpricer.model.curve import variance_at, warn_of_fit
from roughpricer.model.dynamics import Dynamics
from roughpricer.model.market import Market, checked_market, now_of
from roughpricer.model.paths import Paths
from roughpricer.schemes.hybrid.euler import checked_path_scheme
from roughpricer.schemes.hybrid.planning import even_times, make_observations

_DEFAULT_PATHS = 10_000


def simulate(
    model: RoughBergomi,
    maturity: Time,
    *,
    market: Market | None = None,
    engine: MonteCarlo | None = None,
) -> Paths:
    """Simulate independent paths of the spot and the variance, by the Euler step.

    They are the paths behind ``estimator="plain"`` for the same seed.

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

    Returns
    -------
    Paths

    Examples
    --------
    >>> model = RoughBergomi(hurst=0.07, eta=1.9, rho=-0.9, xi=0.235**2)
    >>> simulate(model, 0.5, engine=MonteCarlo(paths=3, steps=100)).spot.shape
    (3, 101)
    """
    check.instance("model", model, RoughBergomi)
    market = checked_market(market)
    maturity = checked_maturity(maturity, today=now_of(market))
    engine = checked_engine(engine)
    warn_of_fit(model.xi, market, maturity)
    require_fixed_sizes(engine, "simulate")
    scheme = checked_path_scheme(engine.scheme)
    if engine.executor is not None:
        raise check.InputError("executor applies to prices, not to simulated paths; leave it out")
    count = engine.paths or _DEFAULT_PATHS
    steps = fixed_steps(engine)
    require_room(count, steps, arrays=2)

    times = even_times(maturity, steps)
    scenario = Dynamics.of(model).up_to(maturity, steps)
    plan = scheme.plan([scenario], sampling_of(engine)._replace(controlled=False))
    observations = make_observations(model.xi, times, times, with_variance=True)
    risky = BumpedMarket(market, market.spot).risky_forwards(times, maturity)
    escrow = market.forward(times) - risky if market.cash_dividends else 0.0
    levels = variance_at(model.xi, times)
    backend = backend_for(engine, count * steps)
    spot, variance = np.empty((2, count, steps + 1))

    def simulated(batch: range) -> Reals:
        paths = backend.trajectories(plan, observations, batch)
        arrays = backend.arrays
        both = arrays.xp.stack([paths.log_spot[:, 0, :], paths.variance[:, 0, :]])
        return arrays.download(both).transpose(2, 0, 1)

    def fill(batch: range) -> None:
        block = 1 if backend.on_device else len(batch)
        rows = slice(batch.start, batch.stop)
        paths = backend.in_batches(simulated, batch, block, 100 * (steps + 4))
        np.exp(paths[:, 0], out=spot[rows], dtype=np.float64)
        spot[rows] = spot[rows] * risky + escrow
        np.multiply(paths[:, 1], levels, out=variance[rows])

    for_each_batch(fill, backend, count, steps, engine.threads)
    return Paths(times, spot, variance)
