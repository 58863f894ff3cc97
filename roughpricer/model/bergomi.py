"""The rough Bergomi model."""

import datetime
from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any

import numpy as np

from roughpricer import _checks as check
from roughpricer._times import Time, TimeReader, as_date, in_years
from roughpricer.model.curve import SUSPECT_VARIANCE, Curve, ForwardVariance, warn_if_percent
from roughpricer.model.hermite import normalised_vols
from roughpricer.model.links import as_link, link_text
from roughpricer.model.parameters import CURVE, PARAMETERS, SHAPE, listed_parameters

#: In years. A larger number is surely in some other unit.
MAX_MATURITY = 100.0
#: A maturity of this many years or more gets a warning, as it is probably a count of days.
_SUSPECT_MATURITY = 30
#: A value above these is legal, but gets a warning from `warn_if_unusual`.
MOST_USUAL = {"eta": 10.0, "rho": 0.0, "xi": SUSPECT_VARIANCE}


def warn_if_unusual(name: str, value: float, index: str = "") -> None:
    """Warn of a parameter that is probably in the wrong units, or that spoils the martingale.

    `index` is its place in a batch, such as "[2]".
    """
    if name == "xi":
        warn_if_percent(name + index, value)
    elif name == "eta" and value > MOST_USUAL[name]:
        check.warn(f"eta{index} = {value:g} is very large; it is a decimal, so 190% is 1.9")
    elif name == "rho" and value > MOST_USUAL[name]:
        check.warn(
            f"rho{index} = {value:g} is above 0, where the spot is not a martingale: "
            "calls far out of the money converge slowly and their errors may be too small"
        )


@dataclass(frozen=True)
class RoughBergomi:
    """The rough Bergomi model of Bayer, Friz and Gatheral.

    The spot follows ``dS/S = sqrt(v) dZ`` about its forward, with
    ``v(t) = xi(t) exp(eta Y(t) - eta**2 Var[Y(t)] / 2)``. Here ``Y(t)`` is the integral of
    ``K(t - s) dW(s)`` from 0 to t, and ``K(t) = sqrt(2 H) t**(H - 1/2) exp(-decay t)``.

    Parameters
    ----------
    hurst : float
        The Hurst exponent H, in (0, 0.5].
    eta : float
        The volatility of variance, at least 0.
    rho : float
        The correlation of Z and W, in [-1, 1]. Above 0 the spot is not a martingale [1]_.
    xi : float, ForwardVariance or callable
        The forward variance: a level such as ``0.235**2``, a curve, or a function of time.
    decay : float
        The rate, per year, at which the variance forgets a shock. At 0, the default, it never
        does. With ``hurst=0.5`` this is the one-factor Bergomi model's mean reversion.
    link : Hyperbolic, Mixed, Polynomial or callable, optional
        A function phi of ``y = eta Y(t)``, from `links` or your own, in the exponential's place:
        the volatility is ``sqrt(xi(t) / E[phi(y)**2]) phi(y)``, with the sign of phi.

    References
    ----------
    .. [1] P. Gassiat, "On the martingale property in the rough Bergomi model", arXiv 1811.10935.

    Examples
    --------
    >>> RoughBergomi(hurst=0.25, eta=1.9, rho=-0.9, xi=0.235**2).alpha
    -0.25
    """

    hurst: float
    eta: float
    rho: float
    xi: Curve
    decay: float = 0.0
    link: Any = None

    def __post_init__(self) -> None:
        # A tensor is taken for its number, even while PyTorch follows it.
        for name in PARAMETERS:
            if hasattr(getattr(self, name), "detach"):
                check.assign(self, **{name: getattr(self, name).detach()})
        for name, parameter in SHAPE.items():
            check.assign(self, **{name: parameter.checked(getattr(self, name))})
        if not callable(self.xi):
            check.assign(self, xi=CURVE.checked(self.xi))
            warn_if_unusual("xi", self.xi)
        if link := as_link(self.link):
            # Trying the link at a small standard deviation of y refuses a bad one at once.
            normalised_vols(link, np.array([max(min(self.eta, 1) / 4, 1e-4)]))
        else:
            warn_if_unusual("eta", self.eta)
        if self.eta > 0:
            warn_if_unusual("rho", self.rho)

    @property
    def alpha(self) -> float:
        """The roughness index, ``hurst - 1/2``."""
        return self.hurst - 0.5


def model_line(model: RoughBergomi) -> str:
    """Describe a model in one line."""
    xi = model.xi
    if isinstance(xi, ForwardVariance):
        curve = f"in {len(xi.times)} pieces"
    else:
        curve = "a function" if callable(xi) else f"{xi:.6g}"
    shape = (f"{name} {value:.4g}" for name, value in values_in_use(model).items() if name in SHAPE)
    link = "" if model.link is None else f", link {link_text(model.link, '.4g')}"
    return f"{', '.join(shape)}{link}, xi {curve}"


def values_in_use(model: RoughBergomi) -> dict[str, Any]:
    """Return a model's parameters by name, without the optional ones that it leaves out."""
    values = {name: getattr(model, name) for name in PARAMETERS}
    return {name: value for name, value in values.items() if value != PARAMETERS[name].default}


def model_fields(model: RoughBergomi) -> dict[str, Any]:
    """Return a model as plain values, for JSON. A function can only be named."""
    xi: Any = model.xi
    if isinstance(xi, ForwardVariance):
        xi = asdict(xi)
    elif callable(xi):
        xi = repr(xi)
    fields = {name: getattr(model, name) for name in listed_parameters(model)} | {"xi": xi}
    return fields if model.link is None else fields | {"link": link_text(model.link)}


def checked_maturity(
    value: Time,
    name: str = "maturity",
    today: datetime.date | None = None,
    read: TimeReader = in_years,
) -> float:
    """Return a maturity in years, with a warning if it looks like a count of days."""
    years = read(name, value, today)
    date = as_date(value)
    if date is not None and years <= 0:
        raise check.InputError(f"{name} = {date} must be after the valuation date, {today}")
    maturity = check.positive(name, years, MAX_MATURITY)
    if maturity >= _SUSPECT_MATURITY and isinstance(value, Real):
        check.warn(f"{name} = {maturity:g} is in years; {maturity:g} days is {maturity:g}/365")
    return maturity


#: The parameters of the paper's section 3.3.
PAPER = RoughBergomi(hurst=0.07, eta=1.9, rho=-0.9, xi=0.235**2)
