"""Estimands, which are what a simulation estimates: prices and Greeks.

An estimand is a weighted sum of a contract's values in bumped models and markets. A price has one
term. A Greek has the terms of a finite difference, such as ``(V(S + h) - V(S - h)) / 2h``.

All terms share their random numbers. Each estimand is regressed on its own control variates, so a
difference of payoffs meets the same difference of controls.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from roughpricer.contracts.interface import Priceable
from roughpricer.model.bumped_market import BumpedMarket
from roughpricer.model.dynamics import Dynamics
from roughpricer.paths.buckets import live_pieces

#: The relative bump of one piece's vol in `bumps_by_piece`. What it serves is smooth, so it is
#: small, and a difference to one side is good to about 0.1%.
_BUCKET_BUMP = 2e-3


class Bump(NamedTuple):
    """One term of an estimand: a weight on the contract's value in this model and market.

    With an `order` of 1 or 2, it is a weight on that derivative of the value in the spot.
    """

    weight: float
    model: Dynamics
    market: BumpedMarket
    order: int = 0


@dataclass(frozen=True, eq=False)
class Estimand:
    """A contract's price or one of its Greeks, as a weighted sum of bumps.

    The first bump is the point at which the price or the Greek is taken. Its control variates are
    always used, even where it weighs 0.
    """

    contract: Priceable
    bumps: Sequence[Bump]
    #: Whether a payoff that jumps is smoothed by conditioning, which changes its noise only.
    conditioned: bool
    #: Whether it stands for the vegas to all pieces of the curve, with a row for each.
    by_bucket: bool = False
    #: The bound on noise and bias together, in a run to a tolerance.
    tolerance: float = 0.0
    #: The work that such a run may do, as a multiple of a price's default budget.
    budget: float = 1.0
    #: For a Greek on a fit's marks, the wider bumps over which the change in the mark is taken.
    mark_bumps: Sequence[Bump] | None = None
    #: For a marked price, the work on the model's smiles. None lets the tolerance choose it.
    mark_budget: int | None = None

    @property
    def is_price(self) -> bool:
        """Whether it is one value of the contract, and not a difference or a derivative."""
        return len(self.bumps) == 1 and not self.by_bucket

    @property
    def weighted_bumps(self) -> list[Bump]:
        """The bumps that count in the sum, as the unbumped one may be there for its controls."""
        return [bump for bump in self.bumps if bump.weight]


def bumps_by_piece(estimand: Estimand) -> list[list[Bump]]:
    """Return the two bumps of a forward difference in the vol of each piece of the curve."""
    base = estimand.bumps[0]
    xi: Any = base.model.xi
    rows = []
    for piece in range(live_pieces(xi, estimand.contract.reach)):
        size = _BUCKET_BUMP * xi.variances[piece] ** 0.5
        shifts = size * (np.arange(len(xi.times)) == piece)
        curve = xi._with_variances((np.sqrt(xi.variances) + shifts) ** 2)
        bumped = base._replace(weight=1 / size, model=base.model.with_("xi", curve))
        rows.append([bumped, base._replace(weight=-1 / size)])
    return rows


def models_of(estimands: Sequence[Estimand]) -> list[Dynamics]:
    """List the distinct models that the bumps use. Simulations number them in this order."""
    return list(
        {bump.model.key: bump.model for estimand in estimands for bump in estimand.bumps}.values()
    )
