"""The averaged scheme as array code: the reference, the NumPy backend and the GPU backend.

Equation numbers are those of docs/averaged.md. Cells run down the rows, and each column is a
sample. An axis of length 2 ahead of those holds a path and its mirror image.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from roughpricer._arrays import Array, Floats, Ints
from roughpricer.model.black import TINY_TOTAL_VOL
from roughpricer.numerics import sobol
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.numerics.lookup import look_up
from roughpricer.numerics.stream import Stream
from roughpricer.paths.terminal import TILTS, TerminalDistribution
from roughpricer.schemes.averaged.grids import Grid
from roughpricer.schemes.averaged.plan import AveragedPlan, CellCoefficients, LinkCoefficients
from roughpricer.statistics.moments import Layout, block_moments


class PathSums(NamedTuple):
    """The sums of equation (9), which are all that the spot's distribution needs of a path."""

    noise: Array  # I
    shared_variance: Array  # Qc, the variance of I given the volatility
    orthogonal_variance: Array  # s**2, the variance of log S given the driver
    variance_correction: Array
    skew_correction: Array


def path_sums(
    arrays: ArrayLibrary, coefficients: CellCoefficients, exponent: Array, increments: Array
) -> PathSums:
    """Return equation (9), with a row for each period.

    The coefficients are on the device. All but `scale`, a column, have a row for each period.
    """
    vols = coefficients.scale * arrays.xp.exp(exponent)  # f, of equation (8)
    moves = vols * increments
    squares = vols * vols
    cubes = squares * vols
    return PathSums(
        coefficients.noise @ moves,
        coefficients.shared_variance @ squares,
        coefficients.orthogonal_variance @ squares,
        coefficients.feedback @ (vols * moves) - coefficients.leverage @ cubes,
        coefficients.skew @ cubes,
    )


def linked_sums(
    coefficients: LinkCoefficients, looked_up: Sequence[Array], moves: Array
) -> PathSums:
    """Return equation (9) under a link, from the values of the tables A, B, L and M."""
    variances, vols, leverages, feedbacks = looked_up
    squares = vols * vols
    leverage = coefficients.leverage @ leverages
    return PathSums(
        coefficients.noise @ (vols * moves),
        coefficients.shared_variance @ squares,
        coefficients.variance @ variances - coefficients.correlated @ squares,
        coefficients.feedback @ (feedbacks * moves) - leverage,
        leverage - coefficients.skew @ (feedbacks * vols),
    )


def _by_scenario(
    arrays: ArrayLibrary, plan: AveragedPlan, normals: Array, periods: Sequence[Ints]
) -> Iterator[list[PathSums]]:
    """Yield each scenario's sums for each level, over the periods between the given edges."""
    dtype = plan.stream.dtype
    # Each level's mask has a row for each period, which is 1 on that period's cells.
    masks = [
        arrays.upload(np.repeat(np.eye(len(edges) - 1), np.diff(edges), axis=1), dtype)
        for edges in periods
    ]
    drivers = [
        arrays.upload(level.grid.bridge_matrix, dtype) @ normals[: level.grid.cells, :]
        for level in plan.levels
    ]
    for scenario, convolution in enumerate(plan.convolutions):
        if scenario == 0 or convolution != plan.convolutions[scenario - 1]:
            processes = [
                arrays.upload(level.weights[convolution], dtype) @ z
                for level, z in zip(plan.levels, drivers, strict=True)
            ]
        by_level = []
        for level, z, process, mask in zip(plan.levels, drivers, processes, masks, strict=True):
            rows = arrays.upload([part[scenario] for part in level.coefficients], dtype)
            scale = rows[0, :, None]
            others = (rows[index, None, :] * mask for index in range(1, rows.shape[0]))
            moves = arrays.xp.stack([z, -z])
            paired = arrays.xp.stack([process, -process])
            if level.tables is None or plan.table_sets is None:
                exponents = paired * float(plan.vol_of_vols[scenario])
                coefficients = CellCoefficients(scale, *others)
                by_level.append(path_sums(arrays, coefficients, exponents, moves))
                continue
            looked_up = look_up(arrays, level.tables[plan.table_sets[scenario]], paired * scale)
            sums = linked_sums(LinkCoefficients(scale, *others), looked_up, moves)
            # With rho near -1, the tables' small errors could take this variance under 0.
            by_level.append(
                sums._replace(orthogonal_variance=arrays.xp.maximum(sums.orthogonal_variance, 0.0))
            )
        yield by_level


def period_sums(
    arrays: ArrayLibrary, plan: AveragedPlan, periods: Sequence[Ints], samples: range
) -> list[Array]:
    """See `Backend.period_sums`."""
    xp = arrays.xp
    normals = sobol.normals(arrays, plan.stream, plan.coordinates, samples)
    by_level = zip(*_by_scenario(arrays, plan, normals, periods), strict=True)
    stacks = (xp.stack([xp.stack(list(sums)) for sums in level]) for level in by_level)
    return [xp.permute_dims(stack, (0, 1, 3, 2, 4)) for stack in stacks]


def increments(
    arrays: ArrayLibrary, stream: Stream, grid: Grid, coordinates: Ints, samples: range
) -> Array:
    """See `Backend.increments`."""
    normals = sobol.normals(arrays, stream, coordinates, samples)
    return arrays.upload(grid.bridge_matrix, stream.dtype) @ normals


def path_controls(
    arrays: ArrayLibrary, sums: PathSums, rho: float, mean_variance: float
) -> list[Array]:
    """Return each of the control variates (11), from the sums over whole paths."""
    xp = arrays.xp
    total_vol = mean_variance**0.5
    noise = sums.noise / total_vol
    variance = sums.shared_variance / mean_variance
    # The forward is close to 1 at short maturities, so its excess needs expm1.
    excess = xp.expm1(rho * sums.noise - rho**2 / 2 * sums.shared_variance)
    return [
        sums.orthogonal_variance / mean_variance + rho**2 * variance - 1,
        noise,
        excess / total_vol,
        (1 + excess) * (sums.variance_correction + sums.skew_correction) / mean_variance,
        *(xp.exp(tilt * noise - tilt**2 / 2 * variance) - 1 for tilt in TILTS),
    ]


def terminal_distribution(arrays: ArrayLibrary, sums: PathSums, rho: float) -> TerminalDistribution:
    """Return the distribution of the last spot over its forward, which gives equation (10)."""
    return TerminalDistribution(
        arrays,
        rho * sums.noise - rho**2 / 2 * sums.shared_variance,
        arrays.xp.sqrt(sums.orthogonal_variance + TINY_TOTAL_VOL**2),
        (sums.variance_correction, sums.skew_correction),
    )


def option_moments(
    arrays: ArrayLibrary, plan: AveragedPlan, log_strikes: Floats, samples: range, block: int
) -> Floats:
    """See `Backend.averaged_moments`. Only the moments leave the device."""
    xp = arrays.xp
    normals = sobol.normals(arrays, plan.stream, plan.coordinates, samples)
    end_control = normals[:1, :] ** 2 - 1  # the bridge's first normal is W(1)
    moments = []
    whole = [np.array([0, level.grid.cells]) for level in plan.levels]
    for scenario, by_level in enumerate(_by_scenario(arrays, plan, normals, whole)):
        rho = float(plan.rhos[scenario])
        mean_variance = float(plan.mean_variances[scenario])
        rows = [
            xp.mean(xp.concat(path_controls(arrays, sums, rho, mean_variance), axis=1), axis=0)
            for sums in by_level
        ]
        payoffs = [
            xp.mean(terminal_distribution(arrays, sums, rho).smile(log_strikes[scenario]), axis=0)
            for sums in by_level
        ]
        by_strike = xp.reshape(xp.stack(payoffs, axis=1), (-1, len(samples)))
        variables = xp.concat([xp.ones_like(end_control), end_control, *rows, by_strike])
        moments.append(
            block_moments(arrays, variables[None, ...], Layout(plan.regressors), block)[:, 0, :]
        )
    return arrays.download(xp.stack(moments, axis=1))


def values_per_sample(plan: AveragedPlan, strikes: int) -> int:
    """Return about how many numbers `option_moments` holds at once for each sample."""
    return 20 * plan.steps + 16 * strikes + 8 * (plan.regressors + strikes * len(plan.levels))
