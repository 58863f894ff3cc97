"""The fit's unknowns as one vector: the model's single numbers, then the curve's pieces."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Flags, Floats
from roughpricer.calibration.link_families import Family
from roughpricer.calibration.targets import Target
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.curve import Curve, ForwardVariance, cell_variances
from roughpricer.model.dynamics import Dynamics
from roughpricer.model.links import as_link
from roughpricer.model.parameters import PARAMETERS, SHAPE

SHAPE_NAMES = tuple(SHAPE)
_START = RoughBergomi(**{name: parameter.fit_start for name, parameter in PARAMETERS.items()})
#: A piece of the curve that is shorter than this, or than this share of its end, is not identified.
_LEAST_PIECE, _LEAST_SHARE = 0.6 / 365, 0.005
_NEAR_SHAPE = 0.15  # in scales


def _by_name(name: str, given: Any) -> dict[str, Any]:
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
    """End a piece at each expiry, but for those that crowd the next."""
    times = np.array([target.maturity for target in targets])
    least = np.maximum(_LEAST_PIECE, _LEAST_SHARE * times)
    return np.compress(np.diff(times, append=np.inf) > least, times)


def _pieces(means: Floats, knots: Floats) -> Floats:
    """Return the curve that has these means up to its knots, unless it would be far from them."""
    return np.clip(
        np.diff(means * knots, prepend=0) / np.diff(knots, prepend=0), means / 2, means * 2
    )


def _atm_variances(targets: list[Target], times: Floats) -> Floats:
    squares = [np.interp(0, target.log_strikes, target.vols) ** 2 for target in targets]
    return np.interp(times, [target.maturity for target in targets], squares)


def _first_curve(targets: list[Target], knots: Floats) -> Floats:
    """Read the curve from the at-the-money vols, which lie a little below a variance swap's."""
    return _pieces(1.15 * _atm_variances(targets, knots), knots)


def followed_curve(xi: Curve, earlier: list[Target], targets: list[Target]) -> ForwardVariance:
    """Move an earlier fit's curve as far as the at-the-money vols have moved since."""
    knots = _knots(targets)
    means = np.cumsum(cell_variances(xi, np.append(0.0, knots))) / knots
    moves = _atm_variances(targets, knots) / _atm_variances(earlier, knots)
    flat = ForwardVariance.piecewise(knots, np.ones(len(knots)))
    return flat._with_variances(_pieces(means * moves, knots))


class Parameters:
    """The vector's start and bounds, and which of its entries are free."""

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
        self.shapes = len(SHAPE_NAMES) + len(coordinates)
        fixed = _by_name("fixed", fixed)
        given = _by_name("bounds", bounds)
        if both := fixed.keys() & given.keys():
            raise check.InputError(f"{both.pop()} is both fixed and bounded; leave out one of them")
        if fit_decay and "decay" in fixed:
            raise check.InputError("decay is fixed, and fit_decay frees it; leave out one of them")
        if not (fit_decay or "decay" in given or "decay" in fixed):
            fixed["decay"] = 0.0
            if start is not None and start.decay:
                check.warn(
                    f"the start has decay = {start.decay:.3g}, but this fit has none; pass "
                    "fit_decay (--fit-decay) to go on fitting it"
                )
        if callable(fixed.get("xi")) and not isinstance(fixed["xi"], ForwardVariance):
            raise check.InputTypeError(
                "a fixed xi must be a number or a ForwardVariance, so that the fit can be saved"
            )
        guess = replace(_START, **(self.family.starts if self.family else {}))
        first = RoughBergomi(**(vars(start or guess) | fixed))
        self._fixed_curve = first.xi if "xi" in fixed else None
        self.knots = _knots(targets)
        if isinstance(self._fixed_curve, ForwardVariance):
            self.knots = np.array(self._fixed_curve.times)
        pieces = (
            _first_curve(targets, self.knots)
            if start is None and "xi" not in fixed
            else (
                cell_variances(first.xi, np.concatenate([[0.0], self.knots]))
                / np.diff(self.knots, prepend=0)
            )
        )
        self._curve = ForwardVariance.piecewise(self.knots, np.ones(len(self.knots)))
        self._names = [*SHAPE_NAMES, *["link"] * len(coordinates), *["xi"] * len(self.knots)]
        self._is_steepened = self.family is not None and "eta" not in fixed | given
        ranges = {name: parameter.fit_bounds for name, parameter in PARAMETERS.items()}
        ranges |= {name: _checked_bounds(name, pair) for name, pair in given.items()}
        self.free = np.array([name not in fixed for name in self._names])
        ends = [*(ranges[name] for name in SHAPE), *((c.lower, c.upper) for c in coordinates)]
        self.lower, self.upper = np.array(ends + [ranges["xi"]] * len(self.knots)).T
        shape = {name: getattr(first, name) for name in SHAPE}
        place = [c.start for c in coordinates]
        usual = [*(getattr(guess, name) for name in SHAPE), *place]
        #: Whether the link starts from a guess.
        self.is_link_new = self.family is not None and type(first.link) is not self.family.kind
        if self.family and not self.is_link_new:
            place = list(self.family.place(first.link))
            shape["eta"] *= self.family.steepness(first.link) if self._is_steepened else 1
        values = np.array([*shape.values(), *place, *pieces])
        usual += list(pieces if "xi" in fixed else _first_curve(targets, self.knots))
        #: The start as it was given, which the bounds may not hold.
        self.given_start = values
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

    def model(self, values: Floats) -> RoughBergomi:
        """Return the model that a vector stands for."""
        return RoughBergomi(**self._by_name(values))

    def dynamics(self, values: Floats) -> Dynamics:
        """Return the same unchecked, as the search needs it."""
        given = self._by_name(values)
        given["link"] = as_link(given["link"])
        return Dynamics(**given)

    def _by_name(self, values: Floats) -> dict[str, Any]:
        curve = self._fixed_curve or self._curve._with_variances(values[self.shapes :])
        shape = dict(zip(SHAPE, values.tolist(), strict=False))
        link = self._link
        if self.family:
            link = self.family.link(*values[len(SHAPE) : self.shapes].tolist())
            shape["eta"] /= self.family.steepness(link) if self._is_steepened else 1
        return shape | {"xi": curve, "link": link}

    def are_near(self, values: Floats, others: Floats) -> bool:
        """Say whether two vectors' single numbers are near enough to share their slopes."""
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
        """Return a model with no link as one of this family, as nearly as it allows."""
        assert self.family is not None
        link = self.family.link(*(coordinate.plain for coordinate in self.family.coordinates))
        return replace(model, eta=model.eta / self.family.steepness(link), link=link)

    def slopes_by_name(self, values: Floats) -> dict[str, Floats]:
        """Return the slopes of the model's own numbers in the free entries, if they have any."""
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
        shape = (
            np.array([(numbers(model) - base) / step for step, model in bumps])
            .reshape(-1, len(names))
            .T
            @ units[: len(bumps)]
        )
        slopes = dict(zip(names, shape, strict=True)) | {
            f"xi[{at}]": row for at, row in enumerate(units[len(bumps) :])
        }
        return {name: row for name, row in slopes.items() if row.any()}

    def undetermined(self, model: RoughBergomi, errors: Mapping[str, float]) -> list[str]:
        """Say which of the single numbers the quotes leave open."""
        loose = [
            f"{name} = {value:.3g} +- {errors[name]:.2g}"
            for name, parameter in SHAPE.items()
            if errors.get(name, 0)
            > max(parameter.fit_scale, abs(value := getattr(model, name))) / 2
        ]
        remedy = "others fit as well, so add expiries or hold one with fixed"
        return [f"the quotes do not determine {', '.join(loose)}; {remedy}"] * bool(loose)

    def on_bounds(self, values: Floats) -> list[str]:
        """Say which free entries ended on a bound."""
        margins = np.where(
            np.arange(len(values)) < self.shapes,
            1e-3 * (self.upper - self.lower),
            0.1 * self.lower,
        )
        decay = SHAPE_NAMES.index("decay")
        messages = []
        margins[decay] = 1e-3
        for side, bounds in (("lower", self.lower), ("upper", self.upper)):
            hit = self.free & (np.abs(values - bounds) <= margins)
            hit[decay] &= bounds[decay] > 0  # 0 is the plain model
            messages += [
                f"{name} is on its {side} bound, {bounds[at]:g}"
                for at, name in enumerate(SHAPE_NAMES)
                if hit[at]
            ]
            if len(times := self.knots[hit[self.shapes :]]):
                messages.append(
                    f"xi is on its {side} bound, {bounds[-1]:g}, in {len(times)} of its pieces, "
                    f"the first ending at {times[0]:.4g}; look for a calendar arbitrage there"
                )
        return messages
