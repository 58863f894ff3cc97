"""The one table of the model's parameters, for Greeks, Jacobians, fits, files and flags."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from roughpricer import _checks as check


@dataclass(frozen=True, kw_only=True)
class Parameter:
    """What the rest of the package knows of a parameter."""

    name: str
    meaning: str
    #: What users may give. Bumps may pass these limits, but not the `domain` of the formulas.
    limits: tuple[float, float]
    domain: tuple[float, float] = (-math.inf, math.inf)
    is_positive: bool = False
    #: The value that leaves it out of the model, if it may be left out.
    default: float | None = None
    #: A fit's first guess, its default bounds, and the widest that it takes.
    fit_start: float
    fit_bounds: tuple[float, float]
    fit_limits: tuple[float, float]
    #: A change that moves the vols by about as much as the other parameters' do.
    fit_scale: float = 1.0
    #: From its value and a maturity: a Greek's bump, and what a Jacobian's is a small share of.
    bump: Callable[[float, float], float]
    size: Callable[[float, float], float]
    #: A Greek is run until its error, times this, is within the price's tolerance. A refit's pull
    #: counts in these moves, and a larger one is a jump.
    usual_move: float

    def checked(self, value: object) -> float:
        """Return a user's value, if it is within the limits."""
        return check.real(self.name, value, *self.limits, low_open=self.is_positive)


_TABLE = (
    Parameter(
        name="hurst",
        meaning="H, in (0, 0.5]",
        limits=(0, 0.5),
        domain=(0, 1),
        is_positive=True,
        fit_start=0.15,
        fit_bounds=(0.01, 0.5),
        fit_limits=(1e-4, 0.5),
        fit_scale=0.1,
        bump=lambda hurst, _: min(0.005, hurst / 10),
        size=lambda hurst, _: hurst,
        usual_move=0.03,
    ),
    Parameter(
        name="eta",
        meaning="Volatility of variance",
        limits=(0, math.inf),
        fit_start=1.8,
        fit_bounds=(0.01, 8.0),
        fit_limits=(0.0, 50.0),
        bump=lambda *_: 0.02,
        size=lambda *_: 1.0,
        usual_move=0.2,
    ),
    Parameter(
        name="rho",
        meaning="Spot-vol correlation",
        limits=(-1, 1),
        domain=(-1, 1),
        fit_start=-0.7,
        fit_bounds=(-0.999, 0.0),
        fit_limits=(-1.0, 1.0),
        fit_scale=0.3,
        bump=lambda *_: 0.01,
        size=lambda *_: 0.4,
        usual_move=0.05,
    ),
    # Its Greek is the vega, so its bump and its usual move are in the forward vol.
    Parameter(
        name="xi",
        meaning="Forward variance, or pieces: 3m=0.04,1y=0.05",
        limits=(0, math.inf),
        is_positive=True,
        fit_start=0.04,
        fit_bounds=(1e-4, 25.0),
        fit_limits=(1e-10, 1e3),
        bump=lambda vol, _: 0.02 * vol,
        size=lambda variance, _: variance,
        usual_move=0.02,
    ),
    Parameter(
        name="decay",
        meaning="The kernel's decay, per year",
        limits=(0, 1_000),
        domain=(0, math.inf),
        default=0.0,
        fit_start=0.5,
        fit_bounds=(0.0, 20.0),
        fit_limits=(0.0, 1_000),
        bump=lambda decay, maturity: 0.05 * (decay + 1 / maturity),
        size=lambda decay, maturity: decay + 1 / maturity,
        usual_move=0.2,
    ),
)
#: In the order of the model's arguments.
PARAMETERS = {parameter.name: parameter for parameter in _TABLE}
#: The curve sets the level of the smiles. The rest are single numbers, which set their shape.
CURVE = PARAMETERS["xi"]
SHAPE = {name: parameter for name, parameter in PARAMETERS.items() if parameter is not CURVE}
