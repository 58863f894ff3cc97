"""Checking the fields, times and horizons that a user asks of `simulate` and `batches`."""

import datetime
import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Floats
from roughpricer._times import all_in_years, listed, years_or_date
from roughpricer.model.bergomi import MAX_MATURITY, RoughBergomi
from roughpricer.model.market import Market
from roughpricer.schemes.hybrid.euler import EulerScheme

FIELDS = ("spot", "variance", "dW", "dZ", "volterra", "forward_variance", "normals")
DEFAULT_FIELDS = FIELDS[:2]
#: A time this near the grid, as a share of itself, is on it. That allows for times in float32.
_ROUNDING = 4e-7
#: Each horizon has a plan and a convolution of its own, so their number is bounded.
_MOST_HORIZONS = 1_000
#: The most steps that an error suggests, to put a user's times on the grid.
_MOST_SUGGESTED = 10_000


class PathRequest(NamedTuple):
    """All that a plan of paths depends on. That leaves out the seed and the number of paths."""

    model: RoughBergomi
    maturity: float
    market: Market
    scheme: EulerScheme
    steps: int
    #: The precision of the simulation, and that of the results.
    working_dtype: str
    dtype: str
    fields: tuple[str, ...]
    #: The grid points that are kept, and the horizons in steps.
    points: range | tuple[int, ...]
    horizons: tuple[float, ...]

    def shapes(self, paths: int) -> dict[str, tuple[int, ...]]:
        """Return the shape of each field that is asked for."""
        at_times = (paths, len(self.points))
        by_step = (paths, self.steps)
        others = {
            "dW": by_step,
            "dZ": by_step,
            "forward_variance": (*at_times, len(self.horizons)),
            "normals": (2 + self.scheme.residual_normals, *by_step),
        }
        return {field: others.get(field, at_times) for field in self.fields}


def checked_fields(fields: Any) -> tuple[str, ...]:
    """Return the names of one field or of several."""
    names = list(fields) if np.iterable(fields) and not isinstance(fields, str) else [fields]
    if not names:
        raise check.InputError(f"fields is empty; name at least one of {', '.join(FIELDS)}")
    return tuple(dict.fromkeys(check.one_of("each of fields", name, FIELDS) for name in names))


def _in_steps(years: Any, maturity: float, steps: int) -> Any:
    """Return times in units of a step, snapped to whole numbers where only rounding differs."""
    places = years * (steps / maturity)
    nearest = np.rint(places)
    return np.where(np.abs(places - nearest) <= _ROUNDING * np.maximum(places, 1), nearest, places)


def _fitting_steps(shares: Floats) -> str:
    """Return advice on the steps that put times, as shares of the maturity, on the grid."""
    shares = shares[:1_000]  # fractions are slow, and an error should be quick
    fractions = [Fraction(share).limit_denominator(_MOST_SUGGESTED) for share in shares]
    least = math.lcm(*(fraction.denominator for fraction in fractions))
    are_exact = np.allclose(np.array(fractions, float), shares, rtol=1e-12, atol=0)
    if least > _MOST_SUGGESTED or not are_exact:
        return "a number of steps that puts it on the grid"
    return f"steps that are a multiple of {least:,}"


def checked_points(
    times: Any, maturity: float, steps: int, today: datetime.date | None
) -> range | tuple[int, ...]:
    """Return the grid points at a user's times."""
    if times is None:
        return range(steps + 1)
    years = check.reals("times", all_in_years("times", times, today), 0)
    places = _in_steps(years, maturity, steps)
    last = places.argmax()
    if places[last] > steps:
        raise check.InputError(
            f"times[{last}] = {years[last]:.8g} is after the maturity, {maturity:.8g}; leave it "
            "out, or simulate for longer"
        )
    if (off_grid := np.flatnonzero(places % 1)).size:
        first = off_grid[0]
        before, after = (np.floor(places[first]) + np.arange(2)) * maturity / steps
        raise check.InputError(
            f"times[{first}] = {years[first]:.8g} is not on the grid of {steps:,} steps to "
            f"{maturity:.8g}; use its neighbour {before:.8g} or {after:.8g}, or "
            f"{_fitting_steps(years / maturity)}"
        )
    check.increasing("times", places * maturity / steps)
    return tuple(places.astype(int).tolist())


def checked_horizons(
    horizons: Any, fields: tuple[str, ...], maturity: float, steps: int
) -> tuple[float, ...]:
    """Return a user's horizons in steps."""
    if "forward_variance" not in fields:
        if horizons is None:
            return ()
        raise check.InputError(
            f"horizons = {check.shown(horizons)} are those of the field 'forward_variance', which "
            f"is not among fields = {fields}; add it, or leave them out"
        )
    if horizons is None:
        raise check.InputError(
            "the field 'forward_variance' needs horizons, such as horizons=['1m', 0.5]"
        )
    for horizon in listed(horizons) or ():
        if isinstance(years_or_date("a horizon", horizon), datetime.date):
            raise check.InputError(
                f"a horizon is a length of time, such as 0.5 or '1m', got the date {horizon}"
            )
    years = all_in_years("horizons", horizons, None)
    years = check.reals("horizons", years, 0, MAX_MATURITY, most=_MOST_HORIZONS)
    return tuple(_in_steps(years, maturity, steps).tolist())
