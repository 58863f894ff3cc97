"""The drift of the driver that takes paths to each strike: equation (6) of docs/projected.md.

Any drift gives the right price, and a good one gives little noise. The search takes a fixed number
of smooth steps, so that prices stay smooth in the parameters.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from roughpricer._arrays import Floats

#: From the shift of each cell's exponent to four arrays of (smiles, strikes, cells): the vol that
#: moves with the cell's increment, its slope, the variance, and half of its slope.
Response = Callable[[Floats], tuple[Floats, Floats, Floats, Floats]]

# These gave the least noise over the box of docs/batches.md. More steps gain nothing, as they lead
# towards one spike of the variance where many are about as likely.
_STEPS, _MOMENTUM = 12, 0.5
_LEAST_STIFFNESS, _STIFFNESS_RATE = 1.5, 0.4
#: The search adds this share of the variance to the spot's own, which may be 0. It adds less as the
#: drift grows, or it would stop many deviations short of a far strike.
_SOFTENING = 0.1

_dot = partial(np.einsum, "skc,skc->sk")


def find_drift(
    response: Response, matrices: Floats, rho: Floats, log_strikes: Floats, sides: Floats
) -> tuple[Floats, Floats]:
    """Return the means of the increments, and the deviations that the spot's own noise must add.

    It climbs the log of Black's price plus the log of the increments' density, by Gauss-Newton
    steps with momentum. `matrices` take the increments to the exponent. `sides` runs from -1 for a
    put to 1 for a call, and is 0 for a straddle.
    """
    drift = velocity = np.zeros((*log_strikes.shape, matrices.shape[-1]))
    transposed = np.ascontiguousarray(matrices.mT)
    reach = np.linalg.norm(matrices[:, -1:], axis=-1)
    for _ in range(_STEPS):
        vols, vol_slopes, variances, half_slopes = response(drift @ transposed)
        total, shared = np.einsum("skc->sk", variances), rho**2 * _dot(vols, vols)
        own = total - shared + _SOFTENING * total / (1 + _dot(drift, drift))
        deviation = np.sqrt(own)
        distance = sides * (log_strikes - rho * _dot(vols, drift) + total / 2) / deviation

        # The gradients of the log of the deviation, and of the distance.
        moved = rho[..., None] * vol_slopes
        widening = (half_slopes - rho[..., None] * moved * vols) @ matrices / own[..., None]
        falling = (half_slopes - moved * drift) @ matrices - rho[..., None] * vols
        gradient = (sides / deviation)[..., None] * falling - distance[..., None] * widening

        # This is within a few percent of the rate at which the log price falls with the distance.
        root = np.sqrt(distance**2 + 2 * np.pi)
        rate = (distance + root) / 2
        # Near the money, a price is in proportion to the deviation, until that is large.
        nearness = 1 / ((1 + distance**2) * (1 + total))
        force = nearness[..., None] * widening - rate[..., None] * gradient - drift

        stiffness = _LEAST_STIFFNESS + _STIFFNESS_RATE * reach * rate * np.sqrt(shared / own)
        velocity = force / stiffness[..., None] + _MOMENTUM * velocity
        curvature = stiffness * root / rate + _dot(gradient, gradient)
        velocity -= (_dot(gradient, velocity) / curvature)[..., None] * gradient
        drift = drift + velocity
    return drift, np.maximum(distance, 0)
