"""The projected scheme as array code: the reference, and the NumPy backend.

Arrays have the axes (smiles, strikes or cells, samples). A drift multiplies each cell's vol by a
number, so the sums of all of a smile's options are products of matrices with the same few arrays.
Equation numbers are those of docs/projected.md.
"""

from functools import partial

from roughpricer._arrays import Array, Floats
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.numerics.lookup import look_up, look_up_adjoint
from roughpricer.numerics.sobol import SCRAMBLINGS
from roughpricer.schemes.projected.payoff import (
    Functions,
    linked_slopes,
    payoff_and_slopes,
    weighted_payoff,
)
from roughpricer.schemes.projected.plan import OptionConstants, ProjectedPlan, convolution_matrices


def by_cell(arrays: ArrayLibrary, points: Array) -> Array:
    """Return a level of a `Draw` with shape (cells + 1, samples)."""
    return arrays.xp.reshape(arrays.xp.permute_dims(points, (1, 0, 2)), (points.shape[1], -1))


def _by_scrambling(arrays: ArrayLibrary, values: Array) -> Array:
    points = arrays.xp.reshape(values, (*values.shape[:-1], -1, SCRAMBLINGS))
    return arrays.xp.sum(points, axis=-2)


def _total(arrays: ArrayLibrary, values: Array) -> Array:
    return arrays.xp.sum(values, axis=-1, keepdims=True)


def _convolved(arrays: ArrayLibrary, weights: Floats, z: Array) -> Array:
    return arrays.upload(convolution_matrices(weights), "float64") @ z


def _constants(arrays: ArrayLibrary, constants: Floats) -> OptionConstants:
    """Return the constants on the device, each with a last axis for the samples."""
    values = arrays.upload(constants, "float64")
    return OptionConstants(*(values[..., n : n + 1] for n in range(values.shape[-1])))


def _linked_sums(
    arrays: ArrayLibrary,
    plan: ProjectedPlan,
    smile: int,
    z: Array,
    process: Array,
    log_weights: Array,
    gaps: Array,
) -> Array:
    """Return one smile's flat sums under a link, by equation (7), with a row for each strike."""
    assert plan.tables is not None
    xp = arrays.xp
    functions = Functions.of(arrays)
    tables = plan.tables[smile]
    option = _constants(arrays, plan.constants[smile])
    centres = arrays.upload(plan.centres[smile, ..., None], "float64")
    places = process + centres
    moves = z + arrays.upload(plan.drift[smile, ..., None], "float64")
    vols, ito_terms, *variances = look_up(arrays, tables, places)
    noise = xp.sum(vols * moves - ito_terms, axis=1)
    shared, orthogonal = (xp.sum(part, axis=1) for part in variances)
    clipped = xp.maximum(orthogonal, 0.0)
    payoff = weighted_payoff(functions, option, noise, shared, clipped, log_weights)

    # Mixture importance sampling: a path's density under each route, over that under this route.
    densities = functions.exp(gaps @ z - _total(arrays, gaps * gaps) / 2)
    payoff = payoff.times(1 / xp.mean(densities, axis=1))
    if plan.directions is None:
        return _by_scrambling(arrays, payoff.value)

    slopes = linked_slopes(functions, option, payoff, orthogonal)
    in_noise, in_shared, in_orthogonal = (slope[:, None, :] for slope in slopes)
    rates = in_noise * moves, -in_noise, in_shared, in_orthogonal
    in_places, in_tables = look_up_adjoint(arrays, tables, places, rates)
    by_route = payoff.value[:, None, :] * densities / xp.sum(densities, axis=1, keepdims=True)
    in_gaps = _total(arrays, by_route) * gaps - by_route @ z.mT

    def along(change: Array) -> Array:
        """Return the derivative along a change of each cell's place on each path."""
        return _total(arrays, xp.sum(in_places * change, axis=1))

    in_correlation = _total(arrays, payoff.in_log_forward * noise)
    sums = [  # in the order of `OptionSums`
        _by_scrambling(arrays, payoff.value),
        xp.sum(in_places, axis=-1),
        xp.sum(in_noise * vols, axis=-1) - payoff.value @ z.mT,
        along(_convolved(arrays, plan.past_weights[smile], z)),
        along(z),
        in_correlation,
        xp.zeros_like(in_correlation),  # the tables hold the shared variance
        _total(arrays, payoff.in_parity),
        _total(arrays, payoff.value),
        *(option.loading * along(_convolved(arrays, row, z)) for row in plan.directions[smile]),
        xp.reshape(in_gaps, (gaps.shape[0], -1)),
        in_tables,
    ]
    return xp.concat(sums, axis=-1)


def option_sums(arrays: ArrayLibrary, plan: ProjectedPlan, points: Array) -> Floats:
    """Return the parts of `Backend.projected_sums`, end to end."""
    xp = arrays.xp
    functions = Functions.of(arrays)
    rows = by_cell(arrays, points)
    z, log_weights = rows[:-1, :], rows[-1:, :]
    drift = arrays.upload(plan.drift, "float64")
    log_weights = log_weights - drift @ z
    process = _convolved(arrays, plan.weights, z)
    if plan.tables is not None:
        gaps = arrays.upload(plan.route_gaps, "float64")
        by_smile = zip(xp.unstack(process), xp.unstack(log_weights), xp.unstack(gaps), strict=True)
        sums = [_linked_sums(arrays, plan, n, z, *parts) for n, parts in enumerate(by_smile)]
        return arrays.download(xp.stack(sums))

    option = _constants(arrays, plan.constants)
    # Equation (4): each of these three is summed over the cells with its own coefficients.
    vols = xp.exp(process)
    scales = xp.exp(arrays.upload(plan.centres, "float64"))
    terms = vols * z, vols, vols * vols
    coefficients = scales, scales * (drift - option.own_weight), scales * scales
    moves, drift_terms, variance = map(xp.matmul, coefficients, terms)
    noise = moves + drift_terms
    payoff, slopes = payoff_and_slopes(functions, option, noise, variance, log_weights)
    sums = [_by_scrambling(arrays, payoff.value)]
    if plan.directions is None:
        return arrays.download(sums[0])

    total = partial(_total, arrays)
    convolved = partial(_convolved, arrays, z=z)
    rates = slopes.in_noise, slopes.in_noise, 2 * slopes.in_variance
    parts = list(zip(coefficients, rates, terms, strict=True))

    def along(change: Array) -> Array:
        """Return the derivative along a change of the log of each cell's vol on each path."""
        return total(sum(rate * (factor @ (term * change)) for factor, rate, term in parts))

    in_drift_terms = scales * (slopes.in_noise @ vols.mT)
    sums += [  # in the order of `OptionSums`
        sum(factor * (rate @ term.mT) for factor, rate, term in parts),
        in_drift_terms - payoff.value @ z.mT,
        along(convolved(plan.past_weights)),
        along(z) - total(in_drift_terms),
        *map(total, (slopes.in_correlation, slopes.in_shared, payoff.in_parity, payoff.value)),
        *(option.loading * along(convolved(change)) for change in plan.directions.swapaxes(0, 1)),
    ]
    return arrays.download(xp.concat(sums, axis=-1))


def values_per_point(plan: ProjectedPlan) -> int:
    """Return about how many numbers `option_sums` holds at once for each Sobol point."""
    smiles, strikes, cells = plan.drift.shape
    looked_up = 0 if plan.tables is None else 16 * strikes * cells
    return int(SCRAMBLINGS * (smiles * (6 * cells + 30 * strikes) + looked_up))
