"""The normal distribution function on whole arrays, for payoffs.

SciPy's takes one value at a time, and would be a fifth of a smoothed payoff's cost.
"""

import numpy as np
from scipy import special

from roughpricer._arrays import Reals
from roughpricer._memory import aligned
from roughpricer.backends.numba.compiling import kernel
from roughpricer.backends.numba.functions import exp, scaled_tail
from roughpricer.backends.numba.tracing import LANES, Array, loop

#: Below this size, calling a kernel costs more than it saves.
_LEAST_SIZE = 2_048


@kernel
def _ndtr(values: Array, out: Array) -> None:
    for at in loop(0, values.shape[0], LANES):
        value = values.load(at)
        tail = scaled_tail(value) * exp(value * value * -0.5)
        out.store(at, (value < 0).select(tail, 1 - tail))


def ndtr(values: Reals) -> Reals:
    """Return the chance that a standard normal is under each value."""
    if values.size < _LEAST_SIZE or values.size % LANES:
        return np.asarray(special.ndtr(values))
    out = aligned((values.size,), values.dtype, np.empty)
    _ndtr(np.ascontiguousarray(values).reshape(-1), out)
    return out.reshape(values.shape)
