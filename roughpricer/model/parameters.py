"""The one table of the model's parameters.

Greeks, Jacobians, fits, sweeps, saved files and the command line's flags are all built from it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from roughpricer import _checks as check


@dataclass(frozen=True, kw_only=True)
class Parameter:
    """What the rest of the package knows of a parameter."""

    name: str
    meaning: str
    #: The range that users may give. With `is_positive`, the lower limit itself is refused.
    limits: tuple[float, float]
    is_positive: bool = False
    #: The range on which the formulas hold. A bump may pass the `limits`, but not this.
    domain: tuple[float, float] = (-math.inf, math.inf)
    #: The value that leaves it out of the model, if it may be left out.
    default: float | None = None
    #: A fit's first guess, its default bounds, and the widest bounds that a user may set.
    fit_start: float
    fit_bounds: tuple[float, float]
    fit_limits: tuple[float, float]
    #: A change that moves the vols by about as much as the other parameters' do.
    fit_scale: float = 1.0
    #: The step of its Greek's finite difference, given its value and the maturity.
    bump: Callable[[float, float], float]
    #: Its natural size, given the same. A Jacobian's step is a small share of this.
    size: Callable[[float, float], float]
    #: A typical move between two fits. Its Greek is run until the error, times this, is within the
    #: price's tolerance. A refit's pull counts in these moves, and it warns of a larger one.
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
#: The parameters that a model may leave out, and the value that does so.
DEFAULTS = {name: row.default for name, row in PARAMETERS.items() if row.default is not None}
#: Every scheme models these, and every result lists them. Any other parameter is an *extension*.
#: Only the models that use an extension list it, so adding one changes no other result or file.
CORE = ("hurst", "eta", "rho", "xi", "decay")
EXTENSIONS = tuple(name for name in PARAMETERS if name not in CORE)


def extensions_in_use(model: object) -> tuple[str, ...]:
    """Name the parameters beyond `CORE` that a model has moved from their defaults."""
    return tuple(name for name in EXTENSIONS if getattr(model, name) != DEFAULTS[name])


def listed_parameters(model: object) -> tuple[str, ...]:
    """Name the parameters that a model's results list, in the order of its arguments."""
    return CORE + extensions_in_use(model)
