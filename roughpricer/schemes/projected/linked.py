"""The projected scheme under a link: four tables for each cell, in place of the exponential."""

from functools import cached_property

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from roughpricer._arrays import Floats
from roughpricer.model.hermite import matching_lognormal_std, normal_masses
from roughpricer.numerics.arrays import host_arrays
from roughpricer.numerics.lookup import MIDDLE, NODES, look_up, table_of
from roughpricer.schemes.projected.cells import GridProcess, true_variances
from roughpricer.schemes.projected.plan import SmileBatch

#: Nodes lie this many standard deviations of y apart, and at least this far in y itself. So they
#: reach ten standard deviations, and many more where a small eta puts a far strike that far away.
_SPACING_IN_STDS, _LEAST_SPACING = 0.125, 0.06
#: A Gauss-Hermite rule for the mean over the part of y that the grid does not see.
_UNSEEN_SCORES, _UNSEEN_WEIGHTS = hermegauss(20)
_UNSEEN_MASSES = _UNSEEN_WEIGHTS / _UNSEEN_WEIGHTS.sum()
#: A trapezoid rule for the mean over all of y.
_SCORES = np.linspace(-12, 12, 193)
_MASSES = normal_masses(_SCORES)
#: Keeps the standard deviations that are divided by above 0, as at eta = 0.
_TINY_STD = 1e-4


def _end_stds(smiles: SmileBatch, vol_of_vol: Floats) -> Floats:
    """Return the standard deviation of y at each maturity, as a column."""
    variances = true_variances(smiles.hurst, smiles.decay * smiles.maturity, 1.0)
    return np.asarray(vol_of_vol * np.sqrt(variances[:, None]))


def matching_vol_of_vol(smiles: SmileBatch, vol_of_vol: Floats) -> Floats:
    """Return the vol of vol of a lognormal variance that is as dispersed as the link's."""
    assert smiles.link is not None
    stds = np.hypot(_end_stds(smiles, vol_of_vol), _TINY_STD)
    matching_stds = [[matching_lognormal_std(smiles.link, std)] for (std,) in stds]
    return np.asarray(vol_of_vol * matching_stds / stds)


class LinkTables:
    """Functions of the grid's y, as equation (7) of docs/projected.md defines them."""

    def __init__(
        self, smiles: SmileBatch, process: GridProcess, vol_of_vol: Floats, cell_variances: Floats
    ) -> None:
        assert smiles.link is not None
        stds = _end_stds(smiles, vol_of_vol)
        spacings = np.hypot(_SPACING_IN_STDS * stds, _LEAST_SPACING)
        unseen = np.hypot(vol_of_vol * np.sqrt(process.unseen_variance), _TINY_STD)
        own_weights = vol_of_vol * process.own_weight
        y_variances = (vol_of_vol**2 * process.variances + unseen**2)[..., None]
        #: Turns the grid's process into a position in the tables, in nodes.
        self.loading = vol_of_vol / spacings

        means = np.empty((3, *cell_variances.shape, NODES))
        for row, variances in enumerate(y_variances):  # one smile at a time, to bound the memory
            squares = smiles.link(np.sqrt(variances) * _SCORES, variances) ** 2
            scales = np.sqrt(cell_variances[row] / (squares @ _MASSES))[:, None]
            nodes = spacings[row] * np.arange(-MIDDLE, MIDDLE + 1)[:, None]
            y = nodes + unseen[row] * _UNSEEN_SCORES
            # Most links ignore the variance, and then give one row for all cells.
            vols = smiles.link(y[None], variances[..., None])
            # By Stein's lemma, this is the cell's own weight times the slope of the mean vol.
            slopes = vols @ (_UNSEEN_MASSES * _UNSEEN_SCORES) * own_weights[row] / unseen[row]
            squares = vols**2 @ _UNSEEN_MASSES
            means[:, row] = scales * (vols @ _UNSEEN_MASSES), scales * slopes, scales**2 * squares
        self._vols, ito_terms, self._variances = means
        shared = smiles.rho[:, None, None] ** 2 * (self._vols**2 + ito_terms**2)
        shared = np.minimum(shared, self._variances)
        #: The vol, Itô's term, the variance that the increments decide, and the orthogonal rest.
        self.values = np.stack(
            list(map(table_of, (self._vols, ito_terms, shared, self._variances - shared))), axis=-1
        )

    def response(self, places: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """See `Response`."""
        smiles, strikes, cells = places.shape
        by_row = np.nan_to_num(places.mT).reshape(smiles * cells, strikes)
        parts = look_up(host_arrays(), self._responses, by_row)
        vols, vol_slopes, variances, half_slopes = (
            part.reshape(smiles, cells, strikes).mT for part in parts
        )
        return vols, vol_slopes, variances, half_slopes

    @cached_property
    def _responses(self) -> Floats:
        """The four parts of a `Response`, as tables with a row for each cell of each smile."""
        vol_slopes, slopes = np.gradient([self._vols, self._variances], axis=-1)
        parts = np.stack([self._vols, vol_slopes, self._variances, slopes / 2])
        # Each part stays in one piece of memory, so that `look_up` need not copy it.
        return np.moveaxis(parts.reshape(len(parts), -1, NODES), 0, -1)
