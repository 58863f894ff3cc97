"""The projected scheme on a GPU: a product of matrices, and one kernel for all the options."""

import numpy as np

from roughpricer._arrays import Array, Floats
from roughpricer.backends.cupy.device import Device
from roughpricer.numerics.sobol import SCRAMBLINGS
from roughpricer.schemes.projected.arrays import by_cell
from roughpricer.schemes.projected.plan import ProjectedPlan, convolution_matrices


def option_values(device: Device, plan: ProjectedPlan, points: Array) -> Floats:
    """Return `OptionSums.by_scrambling`, for a plan that asks for no derivatives."""
    smiles, strikes, cells = plan.drift.shape
    is_linked = plan.tables is not None
    increments = device.cupy.ascontiguousarray(by_cell(device.arrays, points))
    matrices = device.upload(convolution_matrices(plan.weights).reshape(-1, cells), "float64")
    process = matrices @ increments[:-1, :]
    out = device.cupy.empty((smiles, strikes, SCRAMBLINGS), "float64")
    device.launch(
        "float64",
        "projected_sums",
        out.size,
        0,
        count=increments.shape[1],
        cells=cells,
        options=smiles * strikes,
        strikes=strikes,
        linked=is_linked,
        increments=increments,
        vols=process if is_linked else device.arrays.xp.exp(process),
        centres=device.upload(plan.centres if is_linked else np.exp(plan.centres), "float64"),
        drift=device.upload(plan.drift, "float64"),
        constants=device.upload(plan.constants, "float64"),
        tables=device.upload(plan.tables if is_linked else [0], "float64"),
        route_drifts=device.upload(plan.route_drifts if is_linked else [0], "float64"),
        out=out,
    )
    return device.arrays.download(out)
