"""Implied vols of a batch of smiles by the projected scheme, with their errors and derivatives."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from roughpricer._arrays import Flags, Floats
from roughpricer._parallel import one_blas_thread
from roughpricer.model import black
from roughpricer.numerics.sobol import SCRAMBLINGS
from roughpricer.schemes.projected.plan import (
    ProjectedPlan,
    SmileBatch,
)
from roughpricer.schemes.projected.planning import projected_plans
from roughpricer.schemes.projected.sampling import STRIDE
from roughpricer.smiles.projected.bumps import bumps_of, sums_and_changes
from roughpricer.smiles.projected.sampler import Sampler

#: A bias over this share of the vol gets a warning. Over the box of docs/surfaces.md, the estimated
#: bias is under half of it.
_MOST_BIAS = 0.05
#: Limits on the decay times a cell's length, and on one cell's share of the variance. Past either,
#: both grids are too coarse for the model, so their agreement proves nothing.
_MOST_FADING = 1.0
_MOST_CELL_SHARE = 0.2
#: If a price's relative error is over this, few paths carry it and the error is a guess.
_FEW_PATHS = 0.8
#: One path alone gives a relative error of 1.
_ONE_PATH = 0.98
#: Few paths do no harm if the vol's relative error is still under this, as in the far wings.
_NEGLIGIBLE_VOL_ERROR = 0.005


class ProjectedVols(NamedTuple):
    """The projected scheme's vols, with their errors, flags and Jacobian.

    The arrays have the shape (smiles, strikes). A vol is NaN where none gives the estimated price.
    """

    vols: Floats
    errors: Floats
    bias: Floats  # it errs on the large side
    is_scarce: Flags  # too few paths carry the price for its error to be trusted
    is_coarse: Flags  # the steps are too few for extrapolation to be trusted
    jacobian: Floats  # with a last axis of the parameters, and then of the curve's changes

    @property
    def stated_errors(self) -> Floats:
        """The standard errors, or infinity where they do not tell how far out a vol may be."""
        errors = np.where(self.is_scarce | self.is_coarse, np.inf, self.errors)
        return np.where(np.isnan(self.vols), np.nan, errors)

    def faults(self) -> dict[str, Flags]:
        """Return which vols are missing or further out than their errors say, for each reason."""
        is_missing = np.isnan(self.vols)
        return {
            "no vol gives the estimated price; use more paths or a nearer strike": is_missing,
            "too few paths carry the price to tell its error; use more paths or a nearer strike": (
                self.is_scarce & ~is_missing
            ),
            "the grid is too coarse to tell the bias; use more steps": self.is_coarse,
        }


def _extrapolation(hurst: Floats) -> Floats:
    """Return the multiple of the gap between the two grids' vols that is added to the fine one's.

    This is Richardson extrapolation, of order ``0.38 + 1.8 hurst``. That order left the least bias
    over the box of docs/surfaces.md.
    """
    return np.asarray(1 / (STRIDE ** (0.38 + 1.8 * hurst[:, None]) - 1))


def _bias_shares(smiles: SmileBatch) -> Floats:
    """Return the bias that is left, as a measured multiple of what extrapolation took away.

    Calls converge more slowly as rho nears -1, where the spot has little orthogonal noise.
    """
    rho = smiles.rho[:, None]
    return np.asarray(0.5 + 2.5 * rho**60 * (rho * smiles.log_strikes < 0))


@one_blas_thread
@np.errstate(all="ignore")
def projected_vols(
    sampler: Sampler,
    smiles: SmileBatch,
    names: Sequence[str] = (),
    curve_changes: Floats | None = None,
) -> ProjectedVols:
    """Price smiles on two grids of the same paths, and extrapolate their vols.

    The Jacobian is in the parameters that are named, in `JACOBIAN_ORDER`, and then along
    `curve_changes`. Those are changes of the cells' variances, with shape (smiles, changes, cells),
    none of them negative.
    """
    if curve_changes is None:
        curve_changes = smiles.cell_variances[:, None][:, :0]
    plans = projected_plans(smiles)
    bumps = bumps_of(smiles, names, curve_changes)
    sums, weights, changes = sums_and_changes(sampler, plans, bumps)

    # From here on, the first axis holds the fine grid and the coarse one.
    prices = np.array([level.by_scrambling for level in sums])
    log_prices = np.array(list(map(ProjectedPlan.log_total, plans, prices))) - np.log(weights.sum())
    maturity = smiles.maturity[:, None]
    vols = black.vols_of_log_prices(log_prices, smiles.log_strikes, maturity)
    multiple = _extrapolation(smiles.hurst)
    gap = vols[0] - vols[1]
    slopes = black.slopes_in_log_price(smiles.log_strikes, vols, maturity)
    slopes *= np.array([1 + multiple, -multiple])
    misses = prices / prices.mean(axis=-1, keepdims=True) - weights / weights.mean()
    error_scale = (SCRAMBLINGS * (SCRAMBLINGS - 1)) ** -0.5
    errors = np.linalg.norm((slopes[..., None] * misses).sum(axis=0), axis=-1) * error_scale
    price_errors = np.linalg.norm(misses[0], axis=-1) * error_scale
    is_scarce = (price_errors > _FEW_PATHS) & (errors > _NEGLIGIBLE_VOL_ERROR * vols[0])
    is_scarce |= (price_errors > _ONE_PATH) | plans[0].leaves_tables

    rows = bumps.rows
    gains = (slopes[:, rows] * changes).sum(axis=0)
    gains += (_extrapolation(bumps.smiles.hurst) - multiple[rows]) * gap[rows]
    jacobian = np.zeros((*gap.shape, len(names) + curve_changes.shape[1]))
    jacobian[rows, :, bumps.columns] = gains / bumps.sizes[:, None]
    correction = multiple * gap
    found = np.where(vols[0] + correction > 0, vols[0] + correction, np.nan)
    bias = -_bias_shares(smiles) * correction
    is_coarse = np.abs(bias) > _MOST_BIAS * found + 2 * errors
    is_coarse |= smiles.decay[:, None] * maturity > _MOST_FADING * plans[0].cells
    shares = smiles.cell_variances / smiles.cell_variances.sum(axis=1, keepdims=True)
    is_coarse |= shares.max(axis=1, keepdims=True) > _MOST_CELL_SHARE
    return ProjectedVols(found, errors, bias, is_scarce, is_coarse, jacobian)
