"""The projected scheme as array code: the reference, and the NumPy backend.

Arrays have the axes (smiles, strikes or cells, samples). A drift multiplies each cell's vol by a
number, so the sums of all of a smile's options are products of matrices with the same few arrays.
"""

from roughpricer._arrays import Array, Floats
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.numerics.lookup import look_up
from roughpricer.numerics.sobol import SCRAMBLINGS
from roughpricer.schemes.projected.payoff import Functions, payoff_and_slopes, weighted_payoff
from roughpricer.schemes.projected.plan import OptionConstants, ProjectedPlan, convolution_matrices


def by_cell(arrays: ArrayLibrary, points: Array) -> Array:
    """Return a level of a `Draw` with shape (cells + 1, samples)."""
    return arrays.xp.reshape(arrays.xp.permute_dims(points, (1, 0, 2)), (points.shape[1], -1))


def _by_scrambling(arrays: ArrayLibrary, values: Array) -> Array:
    points = arrays.xp.reshape(values, (*values.shape[:-1], -1, SCRAMBLINGS))
    return arrays.xp.sum(points, axis=-2)


def _linked_sums(arrays: ArrayLibrary, plan: ProjectedPlan, process: Array, z: Array) -> Array:
    """Return the noise, the shared variance and the own variance, along a new first axis."""
    assert plan.tables is not None
    xp, sums = arrays.xp, []
    for at, tables in enumerate(plan.tables):
        centres = arrays.upload(plan.centres[at, ..., None], "float64")
        drift = arrays.upload(plan.drift[at, ..., None], "float64")
        vols, ito_terms, shared, own = look_up(arrays, tables, process[at, ...] + centres)
        sums.append(xp.sum(xp.stack([vols * (z + drift) - ito_terms, shared, own]), axis=-2))
    return xp.stack(sums, axis=1)


def _route_shares(arrays: ArrayLibrary, plan: ProjectedPlan, z: Array) -> Array:
    """Return the density of each path under its own drift, over its mean under all the routes."""
    assert plan.route_drifts is not None
    gaps = arrays.upload(plan.route_drifts - plan.drift[:, :, None], "float64")
    exponents = gaps @ z - arrays.xp.sum(gaps * gaps, axis=-1, keepdims=True) / 2
    return 1 / arrays.xp.mean(arrays.xp.exp(exponents), axis=-2)


def option_sums(arrays: ArrayLibrary, plan: ProjectedPlan, points: Array) -> Floats:
    """See `Backend.projected_sums`."""
    xp, functions = arrays.xp, Functions.of(arrays)
    rows = by_cell(arrays, points)
    z, log_weights = rows[:-1, :], rows[-1:, :]
    constants = arrays.upload(plan.constants, "float64")
    option = OptionConstants(*(constants[..., at : at + 1] for at in range(constants.shape[-1])))
    drift = arrays.upload(plan.drift, "float64")
    log_weights = log_weights - drift @ z
    process = arrays.upload(convolution_matrices(plan.weights), "float64") @ z
    if plan.tables is not None:
        noise, shared, own = xp.unstack(_linked_sums(arrays, plan, process, z))
        payoff = weighted_payoff(
            functions, option, noise, shared, xp.maximum(own, 0.0), log_weights
        )
        shares = _route_shares(arrays, plan, z)
        return arrays.download(_by_scrambling(arrays, shares * payoff.value))

    # Equation (4): each of these three is summed over the cells with its own coefficients.
    vols, scales = xp.exp(process), xp.exp(arrays.upload(plan.centres, "float64"))
    terms = vols * z, vols, vols * vols
    coefficients = scales, scales * (drift - option.own_weight), scales * scales
    moves, pushes, variance = map(xp.matmul, coefficients, terms)
    payoff, slopes = payoff_and_slopes(functions, option, moves + pushes, variance, log_weights)
    sums = [_by_scrambling(arrays, payoff.value)]
    if plan.directions is None:
        return arrays.download(sums[0])

    def total(values: Array) -> Array:
        return xp.sum(values, axis=-1, keepdims=True)

    rates = slopes.in_noise, slopes.in_noise, 2 * slopes.in_variance
    parts = list(zip(coefficients, rates, terms, strict=True))

    def along(change: Array) -> Array:
        """Return the derivative along a change of the log of each cell's vol on each path."""
        return total(sum(rate * (factor @ (term * change)) for factor, rate, term in parts))

    def convolved(weights: Floats) -> Array:
        return arrays.upload(convolution_matrices(weights), "float64") @ z

    in_push = scales * (slopes.in_noise @ vols.mT)
    sums += [
        sum(factor * (rate @ term.mT) for factor, rate, term in parts),
        in_push - payoff.value @ z.mT,
        along(convolved(plan.past_weights)),
        along(z) - total(in_push),
        *map(total, (slopes.in_correlation, slopes.in_shared, payoff.in_parity, payoff.value)),
        *(option.loading * along(convolved(change)) for change in plan.directions.swapaxes(0, 1)),
    ]
    return arrays.download(xp.concat(sums, axis=-1))


def values_per_point(plan: ProjectedPlan) -> int:
    """Return about how many numbers `option_sums` holds at once for each Sobol point."""
    smiles, strikes, cells = plan.drift.shape
    looked_up = 0 if plan.tables is None else 16 * strikes * cells
    return int(SCRAMBLINGS * (smiles * (6 * cells + 30 * strikes) + looked_up))
