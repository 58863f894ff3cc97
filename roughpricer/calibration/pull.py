"""The pull: a Tikhonov penalty that keeps a refit near the fit that it starts from."""

from typing import Any, NamedTuple

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Floats
from roughpricer.calibration.parameters import Parameters
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.parameters import SHAPE

#: A larger pull is probably in basis points or in percent.
_MOST_PULL = 0.02
#: A link's coordinate usually moves by this share of its scale, as eta and the decay do.
_LINK_MOVE = 0.2


def checked_pull(pull: Any) -> float:
    """Return a user's pull, if it is a plausible vol."""
    return check.real("pull (a vol as a decimal: 3 bp is 0.0003)", pull, 0, _MOST_PULL)


class Pull(NamedTuple):
    """The penalty ``pull**2 * sum(((values - start) / moves)**2)``, on all but the curve."""

    start: Floats
    #: The pull over each entry's usual move. It is 0 for the curve, which follows the quotes.
    stiffness: Floats

    @classmethod
    def on(cls, parameters: Parameters, pull: float) -> "Pull":
        """Return the pull towards the parameters' start."""
        if pull and parameters.is_link_new:
            raise check.InputError(
                "pull holds a fit near its start, which has no link of this kind; fit the link "
                "once with no pull, and start from that"
            )
        moves = _LINK_MOVE * parameters.scales
        moves[: len(SHAPE)] = [parameter.usual_move for parameter in SHAPE.values()]
        moves[parameters.shapes :] = np.inf
        return cls(parameters.given_start, pull * parameters.free / moves)

    def residuals(self, values: Floats) -> Floats:
        """Return the penalty's terms, as vols whose squares are added to the squared error."""
        return self.stiffness * (values - self.start)

    def added_to(self, error: float, values: Floats) -> float:
        """Return the root of the squared error plus the penalty."""
        return float(np.hypot(error, np.linalg.norm(self.residuals(values))))


def jumps(start: RoughBergomi, model: RoughBergomi, parameters: Parameters) -> list[str]:
    """Name the fitted parameters that have moved by more than is usual."""
    return [
        f"{name} from {getattr(start, name):.3g} to {getattr(model, name):.3g}"
        for (name, parameter), is_free in zip(SHAPE.items(), parameters.free, strict=False)
        if is_free and abs(getattr(model, name) - getattr(start, name)) > parameter.usual_move
    ]
