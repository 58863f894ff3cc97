"""An option's weighted value on one path, written once for arrays, CUDA and the CPU's kernels."""

from collections.abc import Callable
from typing import NamedTuple, Self

from roughpricer._arrays import Array
from roughpricer.model.black import ROOT_TWO_PI, TINY_TOTAL_VOL
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.schemes.projected.plan import OptionConstants

#: Beyond these, an exponential times a strike overflows and the normal tail underflows.
_LARGEST_EXPONENT, _FURTHEST_SCORE = 650.0, 36.0


class Functions(NamedTuple):
    """All that the formulas need beyond arithmetic."""

    exp: Callable[[Array], Array]  # always finite
    sqrt: Callable[[Array], Array]
    scaled_tail: Callable[[Array], Array]  # N(-|d|) exp(d**2 / 2)
    is_positive: Callable[[Array], Array]  # 1 or 0

    @classmethod
    def of(cls, arrays: ArrayLibrary) -> Self:
        """Return the functions in an array library's terms."""
        xp = arrays.xp

        def scaled_tail(score: Array) -> Array:
            size = xp.abs(score)
            held = xp.minimum(size, _FURTHEST_SCORE)
            falling = _FURTHEST_SCORE / xp.maximum(size, _FURTHEST_SCORE)
            return arrays.ndtr(-held) * xp.exp(held * held / 2) * falling

        return cls(
            lambda x: xp.exp(xp.minimum(x, _LARGEST_EXPONENT)),
            xp.sqrt,
            scaled_tail,
            lambda x: xp.astype(x > 0, x.dtype),
        )


class Payoff(NamedTuple):
    """Equation (5) of docs/projected.md, and its derivatives."""

    value: Array
    in_log_forward: Array
    in_orthogonal_variance: Array
    in_parity: Array

    def times(self, factor: Array) -> "Payoff":
        """Return the value and its derivatives, each multiplied by `factor`."""
        return Payoff(*(part * factor for part in self))


def weighted_payoff(
    functions: Functions,
    option: OptionConstants,
    noise: Array,
    shared_variance: Array,
    orthogonal_variance: Array,
    log_weight: Array,
) -> Payoff:
    """Return Black's price given the increments, times their likelihood ratio.

    `log_weight` is the part of the ratio's log that differs by path. It joins
    the other exponents, as either factor alone may overflow.
    """
    log_weight = log_weight + (option.log_weight - option.log_unit)
    log_forward = noise * option.correlation - shared_variance * 0.5
    total_vol = functions.sqrt(orthogonal_variance + TINY_TOTAL_VOL**2)
    inverse_vol = 1 / total_vol
    d2 = (log_forward - option.log_strike) * inverse_vol - total_vol * 0.5
    asset = functions.exp(log_weight + log_forward)
    weight = functions.exp(log_weight)
    # F n(d1) = K n(d2), so one exponential serves both tails.
    density = functions.exp(log_weight + option.log_strike - d2 * d2 * 0.5)

    def leg(score: Array, amount: Array) -> Array:
        """Return the amount times the chance of exercise."""
        is_likely = functions.is_positive(score * option.sign)
        return is_likely * amount + (1 - is_likely * 2) * functions.scaled_tail(score) * density

    asset_leg = leg(d2 + total_vol, asset)
    cash_leg = leg(d2, weight * option.strike)
    return Payoff(
        value=(asset_leg - cash_leg) * option.sign + (asset - weight) * option.parity,
        in_log_forward=asset_leg * option.sign + asset * option.parity,
        in_orthogonal_variance=density * inverse_vol * (0.5 / ROOT_TWO_PI),
        in_parity=asset - weight,
    )


class Slopes(NamedTuple):
    """The derivatives of a path's value in its two sums, and in two of the constants."""

    in_noise: Array
    in_variance: Array
    in_correlation: Array
    in_shared: Array


def payoff_and_slopes(
    functions: Functions, option: OptionConstants, noise: Array, variance: Array, log_weight: Array
) -> tuple[Payoff, Slopes]:
    """Return `weighted_payoff` and its slopes with no link, where `option.shared` splits Q."""
    shared_variance = variance * option.shared
    payoff = weighted_payoff(
        functions, option, noise, shared_variance, variance - shared_variance, log_weight
    )
    in_shared_variance = -(payoff.in_log_forward * 0.5 + payoff.in_orthogonal_variance)
    return payoff, Slopes(
        in_noise=payoff.in_log_forward * option.correlation,
        in_variance=in_shared_variance * option.shared + payoff.in_orthogonal_variance,
        in_correlation=payoff.in_log_forward * noise,
        in_shared=in_shared_variance * variance,
    )


def linked_slopes(
    functions: Functions, option: OptionConstants, payoff: Payoff, orthogonal_variance: Array
) -> tuple[Array, Array, Array]:
    """Return the slopes under a link: in the noise, and in the shared and orthogonal variances."""
    in_noise = payoff.in_log_forward * option.correlation
    is_unclipped = functions.is_positive(orthogonal_variance)
    in_orthogonal_variance = payoff.in_orthogonal_variance * is_unclipped
    return in_noise, payoff.in_log_forward * -0.5, in_orthogonal_variance
