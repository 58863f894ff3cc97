"""Cells that slide a little along a ragged curve, as they do when a moment passes."""

import numpy as np
from numpy.polynomial import legendre

from roughpricer._arrays import Floats
from roughpricer.model.curve import ForwardVariance, cell_variances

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
    """Return variances for the cells with the edges `after`, which change smoothly from `before`.

    The cells' own would change by much wherever a cell holds a jump of the curve. That is noise
    in theta, and a bias that no finer grid removes. But a price depends on the curve through
    smooth means of xi and of its root. So this is the least change that moves those as they do.
    """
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
    vols, level = np.sqrt(old / widths), np.sqrt(old.sum() / widths.sum())
    # What the cells' variances would have to do, for their vols times their widths to do that.
    for_roots = level * (2 * root_changes - vols * (np.diff(after) - widths) @ smooth)
    slopes = np.hstack([smooth, smooth * (level / vols - 1)[:, None]])
    wanted = np.append(changes, for_roots - changes)
    ridge = np.repeat([0, _LEAST_ROUGHNESS**2 * old.sum()], _TERMS)
    shares = slopes @ np.linalg.solve(slopes.T * old @ slopes + np.diag(ridge), wanted)
    is_slight = np.abs(shares).max() < _MOST_CHANGE
    return np.asarray(old * (1 + shares)) if is_slight else cell_variances(xi, after)
