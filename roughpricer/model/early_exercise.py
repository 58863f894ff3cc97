"""The premium for early exercise at one vol, which is how American options are quoted.

The quote reader takes it out of a chain's prices, and a fit of that chain puts it back.
"""

from typing import Any, NamedTuple

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.model import black
from roughpricer.model.dividends import Dividends

#: The lattice's time steps. Few suffice, as the premium is extrapolated in their length.
_STEPS = 64
#: The distance between nodes, in total vols. A step then leaves its node with a chance of 1/2.
_SPACING = (2 / _STEPS) ** 0.5
#: The nodes to each side of the forward, which span four total vols.
_REACH = 23
#: The value at the forward is interpolated from these nodes around it.
_NEAREST_NODES = np.arange(-2, 4)
#: So many options are stepped together, which keeps their nodes in the processor's cache.
_CHUNK = 192


class AmericanTerms(NamedTuple):
    """Options, as arrays that broadcast. A sign of 1 is a call, and -1 a put."""

    maturities: Any
    strikes: Any
    signs: Any
    forwards: Any
    discounts: Any
    vols: Any
    spots: Any


def exercise_premiums(terms: AmericanTerms, dividends: Dividends) -> Floats:
    """Return each American option's price less the European's.

    The rate and the yield are flat up to each maturity, and its cash dividends are held in escrow.
    """
    rows = np.array(np.broadcast_arrays(*terms), float)
    parts = np.array_split(rows, rows.shape[1] // _CHUNK + 1, axis=1)
    return np.concatenate([_premiums(AmericanTerms(*part), dividends) for part in parts])


def _premiums(terms: AmericanTerms, dividends: Dividends) -> Floats:
    maturities, strikes, signs, forwards, discounts, vols, spots = terms
    european, half_as_often, at_every_step = _on_lattice(terms, dividends)
    # Waiting for the next step costs in proportion to its length, so Richardson extrapolation
    # removes that cost. The lattice's own European cancels most of the remaining error.
    premiums = 2 * at_every_step - half_as_often - european
    exact = black.black(np.log(forwards), np.log(strikes), vols * np.sqrt(maturities), signs)
    premium_now = signs * (spots - strikes) - discounts * exact
    return np.asarray(np.maximum(np.maximum(premiums, premium_now), 0))


def _on_lattice(terms: AmericanTerms, dividends: Dividends) -> Floats:
    """Return the values with no early exercise, with it at every other step, and at every step.

    The lattice is trinomial. A node lies on the strike and a step ends on each ex-date, so the
    values are smooth in all terms, as Greeks need.
    """
    maturities, strikes, signs, forwards, discounts, vols, spots = terms
    is_due = dividends.times <= maturities.max(initial=0)
    ex_dates = dividends.times[is_due, None]
    amounts = dividends.amounts[is_due]
    times = np.vstack([np.linspace(0, maturities, _STEPS + 1), np.minimum(ex_dates, maturities)])
    order = np.argsort(times, axis=0, kind="stable")
    times = np.take_along_axis(times, order, axis=0)
    is_coarse_step = (order % 2 == 0) | (order > _STEPS)

    rates = -np.log(discounts) / maturities
    escrows = np.zeros(times.shape)
    for ex_date, amount in zip(ex_dates, amounts, strict=True):
        # A call is exercised just before the spot drops, and a put just after.
        is_ahead = np.where(signs > 0, ex_date >= times, ex_date > times) & (ex_date <= maturities)
        escrows += amount * is_ahead * np.exp(rates * (times - ex_date))
    risky_spots = np.maximum(spots - escrows[0], 1e-9 * spots)
    forward_shares = (risky_spots / forwards) ** (1 - times / maturities)
    intrinsic_offsets = escrows - strikes

    spacings = _SPACING * vols * np.sqrt(maturities)
    strike_nodes, offsets = np.divmod(np.log(forwards / strikes) / spacings, 1)
    heights = np.arange(-_REACH, _REACH + 1)[:, None]
    nodes = signs * forwards * np.exp(spacings * (heights - offsets))
    spans = np.diff(times, axis=0, append=times[-1:])
    move_chances = vols**2 * spans / spacings**2
    ups = move_chances / (1 + np.exp(spacings))  # which keeps the forward as the mean
    downs = move_chances - ups
    step_discounts = np.exp(-rates * spans)

    # The node on the strike gets the mean payoff of its cell.
    kinks = (heights == -strike_nodes) * strikes * spacings / 8
    values = np.tile(np.maximum(nodes - signs * strikes, 0) + kinks, (3, 1, 1))
    for step in reversed(range(len(times))):
        rises = values[:, 1:] - values[:, :-1]
        values[:, 1:-1] += ups[step] * rises[:, 1:] - downs[step] * rises[:, :-1]
        values *= step_discounts[step]
        gains = forward_shares[step] * nodes + signs * intrinsic_offsets[step]
        np.maximum(values[1], gains, out=values[1], where=is_coarse_step[step])
        np.maximum(values[2], gains, out=values[2])
    powers = np.vander(offsets, len(_NEAREST_NODES))
    weights = np.linalg.solve(np.vander(_NEAREST_NODES).T, powers.T)  # Lagrange interpolation
    return np.asarray((weights * values[:, _REACH + _NEAREST_NODES]).sum(axis=1))
