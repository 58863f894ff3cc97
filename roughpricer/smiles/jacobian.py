"""The derivatives of a surface's vols in the model's parameters, by central differences."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.engine.runner import Runner
from roughpricer.engine.settings import paths_per_sample
from roughpricer.model import wings
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.curve import ForwardVariance, piece_ends, piece_overlaps
from roughpricer.model.dynamics import Dynamics, Scenario
from roughpricer.model.parameters import CURVE, PARAMETERS, SHAPE, listed_parameters
from roughpricer.smiles.bumped_vols import scenario_vols
from roughpricer.smiles.far_strikes import FarSlopes
from roughpricer.smiles.results import Smile
from roughpricer.statistics.extrapolation import Levels

#: The bump, as a share of a parameter's natural size. It is far above float32's rounding, and a
#: central difference's relative error is about its square.
_BUMP = 5e-3


class _Difference(NamedTuple):
    """The two bumped scenarios of one column of the Jacobian, and the distance between them."""

    column: int
    width: float
    down: Scenario
    up: Scenario


def parameter_names(model: RoughBergomi) -> tuple[str, ...]:
    """Name the Jacobian's columns, which follow the model's arguments."""
    pieces = len(model.xi.times) if isinstance(model.xi, ForwardVariance) else 0
    curve = [f"xi[{at}]" for at in range(pieces)] or ["xi"]
    names = listed_parameters(model)
    return tuple(column for name in names for column in ([name] if name in SHAPE else curve))


def _differences(model: RoughBergomi, smile: Smile, longest: float) -> Iterator[_Difference]:
    edges = smile.maturity * np.linspace(0, 1, smile.run.steps + 1)
    names = parameter_names(model)
    base = Dynamics.of(model).on(edges)
    for name, parameter in SHAPE.items():
        if name not in names:
            continue
        value = getattr(model, name)
        size = parameter.size(value, longest)
        ends = np.clip(value + _BUMP * np.array([-size, size]), *parameter.domain)
        down, up = (replace(base, model=base.model.with_(name, end)) for end in ends.tolist())
        yield _Difference(names.index(name), ends[1] - ends[0], down, up)

    knots = piece_ends(model.xi)
    for piece, times in enumerate(piece_overlaps(knots, edges).T):
        if (inside := times > 1e-12 * smile.maturity).any():
            size = _BUMP * CURVE.size((base.cell_variances[inside] / times[inside]).min(), longest)
            down, up = (
                replace(base, cell_variances=base.cell_variances + shift * times)
                for shift in (-size, size)
            )
            yield _Difference(list(PARAMETERS).index("xi") + piece, 2 * size, down, up)


def vol_jacobian(
    runner: Runner,
    model: RoughBergomi,
    smiles: Sequence[Smile],
    levels_at: Callable[[int, float], Levels],
    far_slopes: Sequence[FarSlopes | None],
) -> Floats:
    """Return the derivatives of `filled_vols`, with each smile's own sizes and random numbers."""
    width = max(len(s.strikes) for s in smiles)
    longest = max(s.maturity for s in smiles)
    result = np.full((len(smiles), width, len(parameter_names(model))), np.nan)
    by_sizes: dict[tuple[int, int], list[tuple[Floats, Smile, _Difference]]] = defaultdict(list)
    for row, smile in zip(result, smiles, strict=True):
        row[: len(smile.strikes)] = 0
        sizes = smile.run.steps, smile.run.paths // paths_per_sample(runner.engine)
        by_sizes[sizes] += [(row, smile, found) for found in _differences(model, smile, longest)]

    far_of = dict(zip(smiles, far_slopes, strict=True))
    for (steps, samples), group in by_sizes.items():
        scenarios = [scenario for *_, found in group for scenario in (found.down, found.up)]
        strikes = [np.pad(s.log_strikes, (0, width - len(s.strikes))) for _, s, _ in group]
        vols = scenario_vols(
            runner, scenarios, np.repeat(strikes, 2, axis=0), partial(levels_at, steps), samples
        )
        for (row, smile, found), pair in zip(group, vols.reshape(-1, 2, width), strict=True):
            pair = pair[:, : len(smile.strikes)]
            if far := far_of[smile]:
                # These paths do not reach far strikes, whose own run has given their slopes.
                moves = np.outer([-0.5, 0.5], far.jacobian[:, found.column] * found.width)
                pair[:, far.places] = smile.implied_vols[far.places] + moves
            known = np.isfinite(smile.implied_vols + pair.sum(axis=0))
            down, up = (
                wings.filled(smile.log_strikes, np.where(known, side, np.nan), scenario.mean_vol)
                for side, scenario in zip(pair, (found.down, found.up), strict=True)
            )
            row[: len(known), found.column] = (up - down) / found.width
    return result
