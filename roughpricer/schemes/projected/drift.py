"""The drift of the driver that takes paths to each strike: equation (6) of docs/projected.md.

This is importance sampling by a change of drift, aimed at the path that maximises payoff times
density (Glasserman, Heidelberger and Shahabuddin, 1999). Any drift gives the right price, and a
good one gives little noise. The search takes a fixed number of smooth steps, so that prices stay
smooth in the parameters.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from roughpricer._arrays import Floats

#: From the shift of each cell's exponent to four arrays of (smiles, strikes, cells): the vol that
#: moves with the cell's increment, its slope, the variance, and half of its slope.
Response = Callable[[Floats], tuple[Floats, Floats, Floats, Floats]]

# These gave the least noise over the box of docs/surfaces.md. More steps gain nothing, as they lead
# towards one spike of the variance where many are about as likely.
_STEPS, _MOMENTUM = 12, 0.5
#: A step is damped by the first, plus the second times a measure of the objective's curvature.
_LEAST_STIFFNESS = 1.5
_STIFFNESS_RATE = 0.2
#: The search adds this share of the variance to the orthogonal variance, which may be 0. It adds
#: less as the drift grows, or it would stop many total vols short of a far strike.
_SOFTENING = 0.1
#: The largest slope in time of the factor that `_tilted_earlier` puts on the drift.
_MOST_TILT = 3.0
#: The tilt is half of its largest at this standard deviation of log v.
_HALF_TILT_STD = 3.0
#: The tilt is halved again for a drift of this norm.
_FAR_DRIFT = 10.0
#: The share of the maturity at which the tilt leaves the drift as it is, for a put and for a call.
_PIVOTS = (0.25, 0.5)
#: The largest norm of the drift that a route's search starts from.
_FURTHEST_START = 4.0

_dot = partial(np.einsum, "skc,skc->sk")


def find_drift(
    response: Response,
    matrices: Floats,
    log_v_std: Floats,
    rho: Floats,
    log_strikes: Floats,
    sides: Floats,
    start: Floats,
) -> tuple[Floats, Floats]:
    """Return the increments' means, and the standard deviations left to the orthogonal noise.

    From `start`, it climbs the log of Black's price plus the log of the increments' density, by
    Gauss-Newton steps with momentum. `matrices` take the increments to the exponent, and
    `log_v_std` is the standard deviation of log v that they explain. `sides` runs from -1 for a put
    to 1 for a call.
    """
    drift = start
    velocity = np.zeros_like(start)
    transposed = np.ascontiguousarray(matrices.mT)
    for _ in range(_STEPS):
        vols, vol_slopes, variances, half_slopes = response(drift @ transposed)
        total = np.einsum("skc->sk", variances)
        shared = rho**2 * _dot(vols, vols)
        orthogonal = total - shared + _SOFTENING * total / (1 + _dot(drift, drift))
        total_vol = np.sqrt(orthogonal)
        distance = sides * (log_strikes - rho * _dot(vols, drift) + total / 2) / total_vol

        # The gradients of the log of the total vol, and of the distance.
        moved = rho[..., None] * vol_slopes
        orthogonal_slopes = half_slopes - rho[..., None] * moved * vols  # halved, like the total's
        vol_gradient = orthogonal_slopes @ matrices / orthogonal[..., None]
        gap_slopes = (half_slopes - moved * drift) @ matrices - rho[..., None] * vols
        gradient = (sides / total_vol)[..., None] * gap_slopes - distance[..., None] * vol_gradient

        # This is within a few percent of the rate at which the log price falls with the distance.
        root = np.sqrt(distance**2 + 2 * np.pi)
        rate = (distance + root) / 2
        # Near the money, a price is in proportion to the total vol, until that is large.
        nearness = 1 / ((1 + distance**2) * (1 + total))
        force = nearness[..., None] * vol_gradient - rate[..., None] * gradient - drift

        # The Gauss-Newton matrix is a multiple of the identity plus a term of rank one, so the
        # Sherman-Morrison formula inverts it.
        vol_ratio = np.sqrt(shared / orthogonal)
        stiffness = _LEAST_STIFFNESS + _STIFFNESS_RATE * log_v_std * rate * vol_ratio
        velocity = force / stiffness[..., None] + _MOMENTUM * velocity
        curvature = stiffness * root / rate + _dot(gradient, gradient)
        velocity -= (_dot(gradient, velocity) / curvature)[..., None] * gradient
        drift = drift + velocity
    return _tilted_earlier(drift, log_v_std, sides), np.maximum(distance, 0)


def route_starts(distances: Floats, cells: int) -> Floats:
    """Return where each route's search starts, for strikes so many total vols away.

    The driver stays flat, rises, falls, or rises and then falls. The shape is (..., ROUTES, cells).
    """
    flat = np.full(cells, cells**-0.5)
    shapes = np.array([0 * flat, flat, -flat, flat * np.sign(cells / 2 - 0.5 - np.arange(cells))])
    sizes = _FURTHEST_START * np.tanh(distances / _FURTHEST_START)
    return np.asarray(sizes[..., None, None] * shapes)


def _tilted_earlier(drift: Floats, log_v_std: Floats, sides: Floats) -> Floats:
    """Move some of the drift to earlier times, the more so the more dispersed the variance is.

    A path mostly reaches its strike in one spike, and any drift after that only adds noise. This
    halves the far puts' noise at a large eta. A very far strike has one way there, and tilts less.
    """
    times = (np.arange(drift.shape[-1]) + 0.5) / drift.shape[-1]
    strength = _MOST_TILT * log_v_std**2 / (log_v_std**2 + _HALF_TILT_STD**2)
    tilt = np.abs(sides) * strength / (1 + _dot(drift, drift) / _FAR_DRIFT**2)
    pivots = np.interp(sides, (-1, 1), _PIVOTS)
    return np.asarray(drift * (1 + tilt[..., None] * (pivots[..., None] - times)))
