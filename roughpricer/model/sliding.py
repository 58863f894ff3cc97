"""Cells that slide a little along a ragged curve, as they do when a moment passes."""

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.model.curve import ForwardVariance, cell_variances

_TERMS = 4
#: On a curve with less than about this relative roughness, the vol's moments add nothing.
_LEAST_ROUGHNESS = 0.01


def slid_variances(xi: ForwardVariance, before: Floats, after: Floats) -> Floats:
    """Return variances for the cells with the edges `after`, which change smoothly from `before`.

    The cells' own would change by much wherever a cell holds a jump of the curve. That is noise
    in theta, and a bias that no finer grid removes. But a price depends on the curve through
    smooth means of xi and of its root. So this is the least change that moves those as they do.
    """
    old, new = (cell_variances(xi, edges) for edges in (before, after))
    if len(old) <= 2 * _TERMS:
        return new
    roots = xi._with_variances(np.sqrt(xi.variances))
    widths, smooth = (
        np.diff(before),
        np.polynomial.legendre.legvander(np.linspace(-1, 1, len(old)), _TERMS - 1),
    )
    vols, level = np.sqrt(old / widths), np.sqrt(old.sum() / widths.sum())
    root_changes = cell_variances(roots, after) - cell_variances(roots, before)
    # What each cell's variance would have to do, for its vol times its width to do that.
    for_roots = level * (2 * root_changes - vols * (np.diff(after) - widths))
    slopes = np.hstack([smooth, smooth * (level / vols - 1)[:, None]])
    wanted = np.append((new - old) @ smooth, (for_roots - (new - old)) @ smooth)
    ridge = np.repeat([0, _LEAST_ROUGHNESS**2 * old.sum()], _TERMS)
    return np.asarray(
        old * (1 + slopes @ np.linalg.solve(slopes.T * old @ slopes + np.diag(ridge), wanted))
    )
