"""Cell variances that change smoothly as time passes, which theta needs on a piecewise curve.

When a moment passes, the grid's cells slide a little along the curve. A cell that holds a jump of
the curve would change its variance by much. That is noise in theta, and a bias that no finer grid
removes. But a price depends on the curve only through smooth averages of xi and of its root. So the
cells get the least change, by ridge regression, that moves those averages as the true slide does.
"""

import numpy as np
from numpy.polynomial import legendre

from roughpricer._arrays import Floats
from roughpricer.model.curve import ForwardVariance, cell_variances

#: The averages are against Legendre polynomials in time, up to the cubic.
_TERMS = 4
_INTEGRALS = legendre.legint(np.eye(_TERMS))
#: On a curve with less than about this relative roughness, the vol's moments add nothing.
_LEAST_ROUGHNESS = 0.01
#: The change is linear in the slide, so a long one could make a variance negative.
_MOST_CHANGE = 0.5


def _polynomial_masses(times: Floats, edges: Floats) -> Floats:
    """Return the integrals between `times` of polynomials that live on the span of `edges`."""
    half = (edges[-1] - edges[0]) / 2
    places = np.clip((times - edges[0]) / half - 1, -1, 1)
    return np.asarray(half * np.diff(legendre.legvander(places, _TERMS) @ _INTEGRALS, axis=0))


def slid_variances(xi: ForwardVariance, before: Floats, after: Floats) -> Floats:
    """Return the variances of the cells with the edges `after`, which have slid from `before`."""
    if len(before) - 1 <= 2 * _TERMS:
        return cell_variances(xi, after)
    # The means are taken over the curve's own pieces. Over cells, they would jump with the knots.
    knots = np.array([-np.inf, *xi.times[:-1], np.inf])
    moves = _polynomial_masses(knots, after) - _polynomial_masses(knots, before)
    changes = xi.variances @ moves
    root_changes = np.sqrt(xi.variances) @ moves

    old = cell_variances(xi, before)
    widths = np.diff(before)
    smooth = _polynomial_masses(before, before) / widths[:, None]
    vols = np.sqrt(old / widths)
    level = np.sqrt(old.sum() / widths.sum())
    # What the cells' variances would have to do, for their vols times their widths to do that.
    for_roots = level * (2 * root_changes - vols * (np.diff(after) - widths) @ smooth)
    slopes = np.hstack([smooth, smooth * (level / vols - 1)[:, None]])
    wanted = np.append(changes, for_roots - changes)
    ridge = np.repeat([0, _LEAST_ROUGHNESS**2 * old.sum()], _TERMS)
    shares = slopes @ np.linalg.solve(slopes.T * old @ slopes + np.diag(ridge), wanted)
    is_slight = np.abs(shares).max() < _MOST_CHANGE
    return np.asarray(old * (1 + shares)) if is_slight else cell_variances(xi, after)
