"""The derivatives of a surface's vols in the model's parameters, by central differences."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.model import wings
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.curve import ForwardVariance, piece_overlaps
from roughpricer.montecarlo.blocks import Runner
from roughpricer.montecarlo.bumped_vols import bumped, scenario_vols
from roughpricer.montecarlo.extrapolation import Levels
from roughpricer.montecarlo.scenario import Scenario
from roughpricer.montecarlo.settings import paths_per_sample
from roughpricer.pricing.results import Smile
from roughpricer.schemes.grids import even_grid

#: Of a parameter's natural size. It is far above float32's rounding, and the error is its square.
_BUMP = 5e-3


class _Difference(NamedTuple):
    column: int
    width: float
    down: Scenario
    up: Scenario


def parameter_names(model: RoughBergomi) -> tuple[str, ...]:
    """Name the Jacobian's columns, which follow the model's arguments."""
    pieces = len(model.xi.times) if isinstance(model.xi, ForwardVariance) else 0
    return ("hurst", "eta", "rho", *([f"xi[{at}]" for at in range(pieces)] or ["xi"]), "decay")


def _differences(model: RoughBergomi, smile: Smile, longest: float) -> Iterator[_Difference]:
    grid, names = even_grid(smile.run.steps), parameter_names(model)
    base = Scenario.of(model, smile.maturity, grid)
    for name, size, lowest, highest in (
        ("hurst", model.hurst, 0, 1),
        ("eta", 1, -np.inf, np.inf),
        ("rho", 0.4, -1, 1),
        ("decay", model.decay + 1 / longest, 0, np.inf),
    ):
        ends = np.clip(getattr(model, name) + _BUMP * np.array([-size, size]), lowest, highest)
        down, up = (bumped(base, name, end) for end in ends.tolist())
        yield _Difference(names.index(name), ends[1] - ends[0], down, up)

    knots = model.xi.times if isinstance(model.xi, ForwardVariance) else (np.inf,)
    for piece, times in enumerate(piece_overlaps(knots, smile.maturity * grid.edges).T):
        if (inside := times > 1e-12 * smile.maturity).any():
            size = _BUMP * (base.cell_variances[inside] / times[inside]).min()
            down, up = (
                replace(base, cell_variances=base.cell_variances + shift * times)
                for shift in (-size, size)
            )
            yield _Difference(3 + piece, 2 * size, down, up)


def vol_jacobian(
    runner: Runner,
    model: RoughBergomi,
    smiles: Sequence[Smile],
    levels_at: Callable[[int, float], Levels],
) -> Floats:
    """Return the derivatives of `filled_vols`, at the sizes and on the numbers of each smile."""
    width = max(len(s.strikes) for s in smiles)
    longest = max(s.maturity for s in smiles)
    result = np.full((len(smiles), width, len(parameter_names(model))), np.nan)
    by_sizes: dict[tuple[int, int], list[tuple[Floats, Smile, _Difference]]] = defaultdict(list)
    for row, smile in zip(result, smiles, strict=True):
        row[: len(smile.strikes)] = 0
        sizes = smile.run.steps, smile.run.paths // paths_per_sample(runner.engine)
        by_sizes[sizes] += [(row, smile, found) for found in _differences(model, smile, longest)]

    for (steps, samples), group in by_sizes.items():
        scenarios = [scenario for *_, found in group for scenario in (found.down, found.up)]
        strikes = [np.pad(s.log_strikes, (0, width - len(s.strikes))) for _, s, _ in group]
        vols = scenario_vols(
            runner, scenarios, np.repeat(strikes, 2, axis=0), partial(levels_at, steps), samples
        )
        for (row, smile, found), pair in zip(group, vols.reshape(-1, 2, width), strict=True):
            pair = pair[:, : len(smile.strikes)]
            known = np.isfinite(smile.implied_vols + pair.sum(axis=0))
            down, up = (
                wings.filled(smile.log_strikes, np.where(known, side, np.nan), scenario.mean_vol)
                for side, scenario in zip(pair, (found.down, found.up), strict=True)
            )
            row[: len(known), found.column] = (up - down) / found.width
    return result
