"""The bare model's smiles, from which the gaps to the marks are measured.

All bumps of the model run on common random numbers, so the change in a vol has little noise.
"""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from roughpricer._arrays import Flags, Floats, power_of_two_below
from roughpricer.engine.runner import Run, Runner
from roughpricer.engine.settings import fixed_samples
from roughpricer.marks.surface import Marks
from roughpricer.model import black, wings
from roughpricer.model.dynamics import Dynamics
from roughpricer.numerics.sobol import SCRAMBLINGS
from roughpricer.schemes.averaged.levels import averaged_levels
from roughpricer.schemes.averaged.scheme import Averaged
from roughpricer.smiles.sums import OptionSums
from roughpricer.smiles.vols import read_vols
from roughpricer.statistics.bias import extrapolated
from roughpricer.statistics.regression import scrambled_estimate
from roughpricer.statistics.status import OK
from roughpricer.valuation.sums import Estimated

#: The sizes of a smile at the default tolerance. A tighter one multiplies the samples, by up to
#: `LARGEST_BUDGET`.
_STEPS = 64
_SAMPLES = 2**13
LARGEST_BUDGET = 32
#: Each smile is priced at quantiles of the marked distribution, at these standard normal scores. It
#: is a cubic spline between them, and flat beyond.
_NODES = np.linspace(-3.6, 3.2, 18)
_LEVELS = averaged_levels(_STEPS)


class ModelSmile(NamedTuple):
    """The model's implied vols at some strikes, and their noise.

    `scatter` has each vol as each level and scrambling alone would give it, up to a constant. The
    error and the bias of any weighted sum of the vols follow from the same sum of it.
    """

    vols: Floats
    scatter: Floats  # (strikes, levels, scramblings)


_Simulated = tuple[dict[tuple[Hashable, float], ModelSmile], dict[float, tuple[Floats, Flags]]]
#: The smiles that each fit has needed, with their nodes by date. The next contract shares many.
_KEPT: WeakKeyDictionary[Marks, dict[Hashable, _Simulated]] = WeakKeyDictionary()
#: A fit's smiles are dropped when they number more than this, which bounds their memory.
_MOST_KEPT = 2_000


def estimated(values: Floats, scatter: Floats, run: Run | None) -> Estimated:
    """Return `values` as an estimate, with the error and the bias that their `scatter` shows."""
    found = extrapolated(scrambled_estimate(scatter, np.zeros(scatter.shape[:2]), 0), _LEVELS)
    return Estimated(replace(found, values=values), np.zeros(0), _LEVELS.weights @ scatter, run)


def no_scatter(rows: int) -> Floats:
    """Return the scatter of values that are exact, which is all zeros."""
    return np.zeros((rows, len(_LEVELS.strides), SCRAMBLINGS))


class ModelSmiles:
    """A cache of the model's smiles, by bump and maturity, each of which is simulated once."""

    def __init__(self, runner: Runner, base: Dynamics, marks: Marks, budget: float) -> None:
        engine = runner.engine
        paths = 2 * _SAMPLES * power_of_two_below(min(budget, LARGEST_BUDGET))
        sizes: dict[str, Any] = {
            "paths": max(engine.paths or paths, _SAMPLES // 4),
            "steps": _STEPS,
            "seed": (engine.seed + 2) % 2**64,  # so that their noise is not a bare price's
            "price_tolerance": None,
            "vol_tolerance": None,
        }
        self._runner = runner.using(
            replace(engine, scheme=Averaged(), estimator="controlled", **sizes)
        )
        self.base = base
        self._marks = marks
        kept = _KEPT.setdefault(marks, {})
        if sum(len(smiles) for smiles, _ in list(kept.values())) > _MOST_KEPT:
            kept.clear()
        key = self._runner.engine, base.key
        self._smiles, self._nodes = kept.setdefault(key, ({}, {}))

    @property
    def run(self) -> Run:
        """How the smiles were computed."""
        return self._runner.report(fixed_samples(self._runner.engine), _STEPS)

    def prepare(self, models: Iterable[Dynamics], maturities: Iterable[float]) -> None:
        """Simulate these models, and the unbumped one, to each of these maturities."""
        pairs = {(each.key, time): each for time in maturities for each in (self.base, *models)}
        if not (new := {key: model for key, model in pairs.items() if key not in self._smiles}):
            return
        strikes = np.log(self._marks.strikes_at(np.array([time for _, time in new]), _NODES))
        scenarios = [model.up_to(time - model.elapsed, _STEPS) for (_, time), model in new.items()]
        sums = OptionSums(self._runner, scenarios, strikes, _LEVELS)
        estimates = sums.extend(scenarios, fixed_samples(self._runner.engine))
        for (key, time), logs, scenario, found in zip(
            new, strikes, scenarios, estimates, strict=True
        ):
            assert found.replicates is not None
            read = read_vols(found[:-1], logs, scenario.maturity, _LEVELS, "float64")
            # Every bump keeps the nodes that the unbumped model resolves, so that none jumps.
            _, kept = self._nodes.setdefault(
                time, (logs, (read.status == OK) | (np.abs(_NODES) < 1))
            )
            vols = wings.filled(logs[kept], read.values[kept], scenario.mean_vol)
            vegas = black.vegas(logs[kept], vols, scenario.maturity)
            self._smiles[key, time] = ModelSmile(
                vols, found.replicates[:-1][kept] / np.maximum(vegas, 1e-30)[:, None, None]
            )

    def at(self, model: Dynamics, maturity: float, log_strikes: Floats) -> ModelSmile:
        """Return a model's vols at these log-strikes, from a smile that `prepare` has simulated."""
        logs, kept = self._nodes[maturity]
        nodes = logs[kept]
        shares = _node_splines(tuple(nodes))(np.clip(log_strikes, nodes[0], nodes[-1]))
        return ModelSmile(
            *(np.tensordot(shares, part, 1) for part in self._smiles[model.key, maturity])
        )


@lru_cache(maxsize=64)  # every bump reads the same nodes
def _node_splines(nodes: tuple[float, ...]) -> Any:
    """Return, for each node, the spline that is 1 there and 0 at the others."""
    from scipy.interpolate import CubicSpline  # slow to import

    return CubicSpline(nodes, np.eye(len(nodes)))
