"""The fit's unknowns as one vector.

It holds the *shape*, which is the model's single numbers and then any link's coordinates. After
those comes the level of each piece of the forward variance curve.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Flags, Floats
from roughpricer.calibration.link_families import Family
from roughpricer.calibration.targets import Target
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.caveats import Caveat
from roughpricer.model.curve import Curve, ForwardVariance, cell_variances
from roughpricer.model.dynamics import Dynamics
from roughpricer.model.links import as_link
from roughpricer.model.parameters import DEFAULTS, PARAMETERS, SHAPE

_START = RoughBergomi(**{name: parameter.fit_start for name, parameter in PARAMETERS.items()})
#: A piece of the curve that is shorter than this, or than this share of its end, is not identified.
_LEAST_PIECE, _LEAST_SHARE = 0.6 / 365, 0.005
#: Two shapes within this many `Parameters.scales` share a Jacobian, and the anchors' correction.
_NEAR_SHAPE = 0.15
#: The first guess at a variance swap, over the at-the-money variance. The skew puts it higher.
_SWAP_OVER_ATM = 1.15


def _checked_mapping(name: str, given: Any) -> dict[str, Any]:
    """Return a user's `fixed` or `bounds`, if it is a mapping from the names of parameters."""
    if given is not None and not isinstance(given, Mapping):
        raise check.InputTypeError(
            f"{name} must be a dict such as {{'hurst': ...}}, got {check.shown(given)}"
        )
    return {
        check.one_of(f"a key of {name}", key, PARAMETERS): value
        for key, value in (given or {}).items()
    }


def _checked_bounds(name: str, pair: Any) -> tuple[float, float]:
    values = check.reals(f"the bounds of {name}", pair, *PARAMETERS[name].fit_limits)
    if len(values) != 2 or values[0] >= values[1]:
        raise check.InputError(
            f"the bounds of {name} must be (low, high) with low < high, got {check.shown(pair)}; "
            "use fixed to hold it at one value"
        )
    return values[0], values[1]


def _knots(targets: list[Target]) -> Floats:
    """Return the ends of the curve's pieces: each expiry, unless the next follows too closely."""
    times = np.array([target.maturity for target in targets])
    least = np.maximum(_LEAST_PIECE, _LEAST_SHARE * times)
    return np.compress(np.diff(times, append=np.inf) > least, times)


def _pieces(means: Floats, knots: Floats) -> Floats:
    """Return the pieces of the curve whose averages up to the knots are `means`.

    Each piece is kept within a factor of 2 of its mean, so ragged quotes give no negative variance.
    """
    return np.clip(
        np.diff(means * knots, prepend=0) / np.diff(knots, prepend=0), means / 2, means * 2
    )


def _atm_variances(targets: list[Target], times: Floats) -> Floats:
    squares = [np.interp(0, target.log_strikes, target.vols) ** 2 for target in targets]
    return np.interp(times, [target.maturity for target in targets], squares)


def _first_curve(targets: list[Target], knots: Floats) -> Floats:
    """Return a first guess at the curve's pieces, from the at-the-money vols."""
    return _pieces(_SWAP_OVER_ATM * _atm_variances(targets, knots), knots)


def followed_curve(xi: Curve, earlier: list[Target], targets: list[Target]) -> ForwardVariance:
    """Move an earlier fit's curve as far as the at-the-money vols have moved since."""
    knots = _knots(targets)
    means = np.cumsum(cell_variances(xi, np.append(0.0, knots))) / knots
    moves = _atm_variances(targets, knots) / _atm_variances(earlier, knots)
    flat = ForwardVariance.piecewise(knots, np.ones(len(knots)))
    return flat._with_variances(_pieces(means * moves, knots))


def _held_values(
    fixed: dict[str, Any], bounded: Collection[str], start: RoughBergomi | None, fit_decay: bool
) -> dict[str, Any]:
    """Return the values that the fit holds: the user's, and the optional parameters' defaults."""
    if both := fixed.keys() & bounded:
        raise check.InputError(f"{both.pop()} is both fixed and bounded; leave out one of them")
    if fit_decay and "decay" in fixed:
        raise check.InputError("decay is fixed, and fit_decay frees it; leave out one of them")
    mentioned = {*fixed, *bounded, *(["decay"] if fit_decay else [])}
    left_out = {name: value for name, value in DEFAULTS.items() if name not in mentioned}
    for name, default in left_out.items():
        if start is not None and getattr(start, name) != default:
            remedy = "fit_decay (--fit-decay)" if name == "decay" else "bounds for it"
            check.warn(
                f"the start has {name} = {getattr(start, name):.3g}, but this fit has none; pass "
                f"{remedy} to go on fitting it"
            )
    if callable(fixed.get("xi")) and not isinstance(fixed["xi"], ForwardVariance):
        raise check.InputTypeError(
            "a fixed xi must be a number or a ForwardVariance, so that the fit can be saved"
        )
    return fixed | left_out


class Parameters:
    """The vector of unknowns: its start, its bounds, its free entries, and its models.

    `link` is a `Family` whose coordinates are fitted, or a link that is held.
    """

    def __init__(
        self,
        targets: list[Target],
        fixed: Any,
        bounds: Any,
        start: RoughBergomi | None,
        fit_decay: bool,
        link: Any = None,
    ) -> None:
        self.family = link if isinstance(link, Family) else None
        self._link = None if self.family else link
        coordinates = self.family.coordinates if self.family else ()
        #: The number of entries ahead of the curve's.
        self.shapes = len(SHAPE) + len(coordinates)
        fixed = _checked_mapping("fixed", fixed)
        given = _checked_mapping("bounds", bounds)
        fixed = _held_values(fixed, given, start, fit_decay)

        guess = replace(_START, **(self.family.starts if self.family else {}))
        first = RoughBergomi(**(vars(start or guess) | fixed))
        self._fixed_curve = first.xi if "xi" in fixed else None
        self.knots = _knots(targets)
        if isinstance(self._fixed_curve, ForwardVariance):
            self.knots = np.array(self._fixed_curve.times)
        if start is None and "xi" not in fixed:
            pieces = _first_curve(targets, self.knots)
        else:
            edges = np.append(0.0, self.knots)
            pieces = cell_variances(first.xi, edges) / np.diff(edges)
        self._curve = ForwardVariance.piecewise(self.knots, np.ones(len(self.knots)))
        self._names = [*SHAPE, *["link"] * len(coordinates), *["xi"] * len(self.knots)]
        #: Whether the entry for eta holds eta times the link's steepness.
        self._is_steepened = self.family is not None and "eta" not in fixed | given

        ranges = {name: parameter.fit_bounds for name, parameter in PARAMETERS.items()}
        ranges |= {name: _checked_bounds(name, pair) for name, pair in given.items()}
        self.free = np.array([name not in fixed for name in self._names])
        ends = [*(ranges[name] for name in SHAPE), *((c.lower, c.upper) for c in coordinates)]
        self.lower, self.upper = np.array(ends + [ranges["xi"]] * len(self.knots)).T

        shape = {name: getattr(first, name) for name in SHAPE}
        link_start = [c.start for c in coordinates]
        usual = [*(getattr(guess, name) for name in SHAPE), *link_start]
        #: Whether the link starts from a guess.
        self.is_link_new = self.family is not None and type(first.link) is not self.family.kind
        if self.family and not self.is_link_new:
            link_start = list(self.family.coordinates_of(first.link))
            shape["eta"] *= self.family.steepness(first.link) if self._is_steepened else 1
        values = np.array([*shape.values(), *link_start, *pieces])
        usual += list(pieces if "xi" in fixed else _first_curve(targets, self.knots))
        #: The start as it was given, which the bounds may not hold.
        self.given_start = values
        #: The start within the bounds, and the start that a fit takes when it is given none.
        self.start, self.usual_start = (
            np.where(self.free, np.clip(entries, self.lower, self.upper), values)
            for entries in (values, np.array(usual))
        )
        #: A change in each entry that moves the vols by about as much as the others'.
        self.scales = np.concatenate(
            [
                [parameter.fit_scale for parameter in SHAPE.values()],
                [coordinate.scale for coordinate in coordinates],
                self.usual_start[self.shapes :],
            ]
        )

    def are_named(self, *names: str) -> Flags:
        """Return which entries of the vector belong to these parameters."""
        return np.isin(self._names, names)

    def model(self, values: Floats) -> RoughBergomi:
        """Return the model that a vector stands for."""
        return RoughBergomi(**self._arguments(values))

    def dynamics(self, values: Floats) -> Dynamics:
        """Return the model that a vector stands for, unchecked, as the search needs it."""
        given = self._arguments(values)
        given["link"] = as_link(given["link"])
        return Dynamics(**given)

    def _arguments(self, values: Floats) -> dict[str, Any]:
        """Return the model's arguments that a vector stands for."""
        curve = self._fixed_curve or self._curve._with_variances(values[self.shapes :])
        shape = dict(zip(SHAPE, values.tolist(), strict=False))
        link = self._link
        if self.family:
            link = self.family.link(*values[len(SHAPE) : self.shapes].tolist())
            shape["eta"] /= self.family.steepness(link) if self._is_steepened else 1
        return shape | {"xi": curve, "link": link}

    def are_near(self, values: Floats, others: Floats) -> bool:
        """Return whether two vectors' shapes are near enough to share their slopes."""
        return bool(np.abs((values - others) / self.scales)[: self.shapes].max() < _NEAR_SHAPE)

    def bumps(self, values: Floats, wanted: Flags, size: float) -> list[tuple[float, Dynamics]]:
        """Return a step within the bounds, and its model, for each wanted entry but xi."""
        steps = np.where(values + size <= self.upper, size, -size)
        units = np.eye(len(values))
        return [
            (steps[at], self.dynamics(values + steps * units[at]))
            for at in np.flatnonzero(wanted[: self.shapes])
        ]

    def nearest_to_plain(self, model: RoughBergomi) -> RoughBergomi:
        """Return the model with a link of this family that is nearest to a model with no link."""
        assert self.family is not None
        link = self.family.link(*(coordinate.plain for coordinate in self.family.coordinates))
        return replace(model, eta=model.eta / self.family.steepness(link), link=link)

    def slopes_by_name(self, values: Floats) -> dict[str, Floats]:
        """Return the gradient, in the free entries, of each of the model's numbers that they move.

        It turns the entries' covariance into standard errors of the parameters that users see.
        """
        names = [*SHAPE, *(self.family.names if self.family else ())]

        def numbers(model: Any) -> Floats:
            return np.array(
                [
                    *(getattr(model, name) for name in SHAPE),
                    *(model.link.numbers if self.family else ()),
                ]
            )

        base = numbers(self.dynamics(values))
        bumps = self.bumps(values, self.free, 1e-6)
        units = np.eye(self.free.sum())
        differences = np.array([(numbers(model) - base) / step for step, model in bumps])
        shape = differences.reshape(-1, len(names)).T @ units[: len(bumps)]
        slopes = dict(zip(names, shape, strict=True))
        slopes |= {f"xi[{piece}]": row for piece, row in enumerate(units[len(bumps) :])}
        return {name: row for name, row in slopes.items() if row.any()}

    def undetermined(self, model: RoughBergomi, errors: Mapping[str, float]) -> list[str]:
        """Return a message if a parameter's error is over half of both its value and its scale."""
        loose = [
            f"{name} = {value:.3g} +- {errors[name]:.2g}"
            for name, parameter in SHAPE.items()
            if errors.get(name, 0)
            > max(parameter.fit_scale, abs(value := getattr(model, name))) / 2
        ]
        if not loose:
            return []
        remedy = "others fit as well, so add expiries or hold one with fixed"
        return [f"the quotes do not determine {', '.join(loose)}; {remedy}"]

    def on_bounds(self, values: Floats) -> list[str]:
        """Return a message for each free parameter that has ended on a bound."""
        margins = np.where(
            np.arange(len(values)) < self.shapes,
            1e-3 * (self.upper - self.lower),
            0.1 * self.lower,
        )
        # An optional parameter may end at its default, which is the plain model and no fault.
        defaults = np.array([DEFAULTS.get(name, np.nan) for name in self._names])
        margins[~np.isnan(defaults)] = 1e-3
        messages = []
        for side, bounds in (("lower", self.lower), ("upper", self.upper)):
            hit = self.free & (np.abs(values - bounds) <= margins) & (bounds != defaults)
            messages += [
                f"{name} is on its {side} bound, {bounds[at]:g}"
                for at, name in enumerate(SHAPE)
                if hit[at]
            ]
            if len(times := self.knots[hit[self.shapes :]]):
                messages.append(
                    f"xi is on its {side} bound, {bounds[-1]:g}, in {len(times)} of its pieces, "
                    f"the first ending at {times[0]:.4g}; look for a calendar arbitrage there"
                )
        return [Caveat(message, "model") for message in messages]
