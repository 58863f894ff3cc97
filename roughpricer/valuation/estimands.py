"""*Estimands*: weighted sums of a contract's values in bumped models and markets.

A price is an estimand with one bump, and a Greek one with a few. All bumps share random numbers.
Each estimand is regressed on its own controls, so a difference of payoffs meets the same difference
of controls.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from roughpricer.contracts.interface import Priceable
from roughpricer.model.bumped_market import BumpedMarket
from roughpricer.model.dynamics import Dynamics
from roughpricer.paths.buckets import live_pieces

_BUCKET_BUMP = 2e-3


class Bump(NamedTuple):
    """A weight on a contract's payoff, or on its derivative of some `order` in the spot."""

    weight: float
    model: Dynamics
    market: BumpedMarket
    order: int = 0


@dataclass(frozen=True, eq=False)
class Estimand:
    """A sum of bumps. The first is unbumped, and brings its controls; it may weigh 0."""

    contract: Priceable
    bumps: Sequence[Bump]
    #: Whether a payoff that jumps is smoothed by conditioning, which changes its noise only.
    conditioned: bool
    #: Whether it is instead the first bump's derivative in each piece of the curve.
    by_bucket: bool = False
    #: The bound on noise and bias together, if it is run to one, and its share of the budget.
    tolerance: float = 0.0
    budget: float = 1.0
    #: On a fit's marks: the wider bumps that its mark's change is taken over, if it is a Greek.
    mark_bumps: Sequence[Bump] | None = None
    #: Likewise: the work on the model's smiles for a price's mark, unless the tolerance chooses it.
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
    """Return the bumps that give each row of an estimand that is `by_bucket`."""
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
    return list({bump.model.key: bump.model for m in estimands for bump in m.bumps}.values())
