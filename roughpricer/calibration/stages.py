"""The stages of a fit: a rough search, an accurate one, and a check on other random numbers.

The rough search runs on the *sketch*, a small simulation that also gives every Jacobian. The check
prices the result with another seed and twice the steps. If it finds a time-step bias, the accurate
search runs again on a finer grid.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from roughpricer._arrays import Floats, power_of_two_below, round_up
from roughpricer._checks import InputError
from roughpricer._progress import Progress
from roughpricer.calibration.anchors import MANY_EXPIRIES
from roughpricer.calibration.model_vols import ModelVols, Resolution
from roughpricer.calibration.parameters import Parameters
from roughpricer.calibration.pull import Pull, jumps
from roughpricer.calibration.repricing import Repriced, reprice
from roughpricer.calibration.search import Precision, Search
from roughpricer.calibration.targets import Target
from roughpricer.calibration.vix import VixValues
from roughpricer.engine.runner import Runner
from roughpricer.engine.settings import MonteCarlo, with_scheme_chosen
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.caveats import Caveat
from roughpricer.numerics.sobol import SCRAMBLINGS
from roughpricer.schemes.averaged.scheme import Averaged


class _Budget(NamedTuple):
    """The samples of one evaluation: `work` is shared among the expiries, within limits."""

    work: int
    least: int
    most: int

    def samples(self, expiries: int) -> int:
        return min(max(power_of_two_below(self.work / expiries), self.least), self.most)


#: The rough search need only come near, as the sketch's noise hides anything finer. The accurate
#: one ends where a further step would change the error by a fraction of a percent.
_ROUGH = Precision(vol=10e-4, share=0.6)
_ACCURATE = Precision(vol=0.3e-4, share=0.06, last_share=0.2)
#: A link's valleys are long and flat, so short steps do not mean that the end is near.
_LINKED_ROUGH = Precision(vol=0.3e-4, share=0.15, damping=0.3)
_LINKED_ACCURATE = Precision(vol=1e-4, share=0.08, damping=0.15)
#: The accurate search starts with these steps, and doubles them while the check finds a bias.
_FIRST_STEPS = 64
_MOST_STEPS = 256
#: A check on the hybrid scheme needs more steps, as its bias falls more slowly.
_EULER_STEPS = 512
#: With more expiries each needs fewer samples, as they all inform the same few parameters.
_SKETCH_BUDGET = _Budget(work=2**17, least=2**11, most=2**13)
_ACCURATE_BUDGET = _Budget(work=2**20, least=2**14, most=2**16)
#: A bias is negligible under this vol, or this share of the fit's error.
_NEGLIGIBLE, _NEGLIGIBLE_SHARE = 2e-4, 0.1
#: A start is poor if solving cuts its error by more than this factor.
_POOR_START = 3.0
#: Decay is suggested if it promises to cut the error by this share, and by this vol.
_DECAY_SHARE, _DECAY_GAIN = 0.1, 2e-4
#: A parameter's jump is needless if it cuts the error by less than this share.
_LITTLE_GAIN = 0.1


class Stages:
    """Runs a fit. `search.values` then holds the result, and `faults` what went wrong."""

    def __init__(
        self,
        frame: pd.DataFrame,
        targets: list[Target],
        parameters: Parameters,
        engine: MonteCarlo,
        evaluations: int,
        bar: Progress,
        vix_rows: pd.DataFrame | None,
        pull: float,
    ) -> None:
        self._vix_rows = vix_rows
        self._vix = None
        if vix_rows is not None:
            self._vix = VixValues(vix_rows, parameters, engine)
            frame = pd.concat([frame, vix_rows], ignore_index=True)
        self._rough_precision = _LINKED_ROUGH if parameters.family else _ROUGH
        self._accurate_precision = _LINKED_ACCURATE if parameters.family else _ACCURATE
        self._targets = targets
        self._parameters = parameters
        self._bar = bar
        self._given_engine = engine
        self._max_evaluations = evaluations
        # As for a smile, steps with no scheme named are the hybrid scheme's.
        self._engine = with_scheme_chosen(engine, to_tolerance=engine.steps is None)
        self._search_engine = replace(
            engine, scheme=Averaged(), estimator="controlled", paths=None, steps=None
        )
        self._checks_on_same_scheme = self._engine.scheme == self._search_engine.scheme
        # A pull fills in the flat valleys, which are what needs a precise Jacobian.
        samples = _SKETCH_BUDGET.least if pull else _SKETCH_BUDGET.samples(len(targets))
        sizes = Resolution(32, samples, nodes=7, reach=2.6)
        # The sketch is too small to be worth sending to a cluster.
        local = Runner(replace(self._search_engine, executor=None))
        self._sketch = ModelVols(local, targets, parameters, sizes, self._vix)
        towards_start = Pull.on(parameters, pull)
        self.search = Search(frame, parameters, self._sketch, evaluations, bar, towards_start)
        self._finest = self._sketch
        self.converged = True
        self.faults: list[str] = []

    def run(self) -> tuple[Runner, Repriced]:
        """Search, on finer grids while the check finds a bias. Return that check and its runner."""
        search = self.search
        averaged = self._checks_on_same_scheme
        samples = _ACCURATE_BUDGET.samples(len(self._targets))
        if self._given_engine.paths is not None:
            samples = round_up(-(-self._given_engine.paths // 2), SCRAMBLINGS)
        steps = (self._given_engine.steps if averaged else None) or _FIRST_STEPS
        may_anchor = (
            averaged and self._given_engine.paths is None and len(self._targets) > MANY_EXPIRIES
        )
        accurate = self._accurate(steps, samples)
        # A step that is not checked could leave a link's variance out of reach.
        finish = self._parameters.dynamics(search.values).link is None
        if searching := self._parameters.free.any():
            self._rough_search(accurate)
        while True:
            if searching:
                self.converged = search.solve(accurate, self._accurate_precision, finish=finish)
            runner = self._checker(
                steps if averaged else self._given_engine.steps or _EULER_STEPS, samples
            )
            model = self._parameters.model(search.values)
            checked = reprice(runner, model, self._targets, may_anchor=may_anchor)
            negligible = max(_NEGLIGIBLE, _NEGLIGIBLE_SHARE * search.error(self.all_rows(checked)))
            may_refine = averaged and self._given_engine.steps is None and steps < _MOST_STEPS
            if checked.bias <= negligible or not (may_refine and self.converged):
                break
            steps *= 2
            accurate = self._accurate(steps, samples)

        self._finest = accurate
        if checked.bias > negligible:
            text = (
                f"a time-step bias of about {checked.bias * 1e4:.0f} bp remains at "
                f"{runner.engine.steps:,} steps; set more steps in the engine"
            )
            self.faults.append(Caveat(text, "model"))
        if not self.converged:
            text = (
                f"the optimiser did not converge in {self._max_evaluations} evaluations; "
                "start again from this fit, raise max_evaluations or paths, or fix a parameter"
            )
            self.faults.append(Caveat(text, "model"))
        return runner, checked

    def all_rows(self, checked: Repriced) -> Floats:
        """Return the checked vols, and then any VIX rows on more points of another seed."""
        if self._vix_rows is None:
            return checked.vols
        fresh = replace(self._given_engine, seed=(self._given_engine.seed + 1) % 2**64)
        vix = VixValues(self._vix_rows, self._parameters, fresh, 2**14)
        return np.append(checked.vols, vix.values(self.search.values))

    def decay_advice(self, checked: Repriced) -> list[str]:
        """Suggest decay, if one linear step with it free promises a much better fit."""
        search = self.search
        decay = self._parameters.are_named("decay")
        error = search.loss(checked.vols, search.values)
        free = self._parameters.free
        if not free.any() or _DECAY_SHARE * error < _DECAY_GAIN / 2:
            return []
        jacobian = np.insert(
            search.last_jacobian,
            [int(free[: decay.argmax()].sum())],
            self._sketch.jacobian(search.values, decay),
            axis=1,
        )
        promised = search.step(checked.vols, jacobian, free | decay)[1]
        if error - promised < max(_DECAY_SHARE * error, _DECAY_GAIN):
            return []
        return [
            "the quotes' skew fades with maturity faster than this model's can, which a decaying "
            "kernel mends; try fit_decay=True (--fit-decay)"
        ]

    def needless_jumps(self, start: RoughBergomi) -> list[str]:
        """Return a message if parameters have jumped since an earlier fit for little gain."""
        moved = jumps(start, self._parameters.model(self.search.values), self._parameters)
        if not moved or self._parameters.is_link_new:
            return []
        try:
            held, found = self.search.errors_before_and_after(self._finest)
        except InputError:  # on this curve, the start's link is out of reach
            return []
        if held - found > _LITTLE_GAIN * found:
            return []
        return [
            f"the refit moves {' and '.join(moved)}, but its error only from {held:.3%} to "
            f"{found:.3%}; exotics jump with that, so steady it with more pull (--pull)"
        ]

    def _accurate(self, steps: int, samples: int) -> ModelVols:
        sizes = Resolution(steps, samples, nodes=9, reach=3.3)
        return ModelVols(
            Runner(self._search_engine), self._targets, self._parameters, sizes, self._vix
        )

    def _rough_search(self, judge: ModelVols) -> None:
        """Solve on the sketch, unless the start is so near that its noise would only mislead.

        A poor start may end in a local optimum, so the usual start is then tried too. The `judge`,
        a larger simulation, picks the better result.
        """
        search = self.search
        parameters = self._parameters

        def error(values: Floats) -> float:
            return search.loss(self._sketch.vols(values), values)

        is_cold = np.array_equal(parameters.start, parameters.usual_start) or parameters.is_link_new
        if not is_cold and search.is_near_optimum(judge):
            return
        search.solve(self._sketch, self._rough_precision)
        found = search.values
        if is_cold or found is parameters.start:
            return
        if search.evaluations_left > 0 and error(parameters.start) > _POOR_START * error(found):
            search.values = parameters.usual_start
            search.solve(self._sketch, self._rough_precision)
            search.values = min(
                found, search.values, key=lambda values: search.loss(judge.vols(values), values)
            )

    def _checker(self, steps: int, samples: int) -> Runner:
        """Return a runner with twice the steps, and another seed."""
        engine = self._engine
        samples //= 2 if len(self._targets) > MANY_EXPIRIES else 1
        paths = engine.paths or 2 * samples * (1 if self._checks_on_same_scheme else 4)
        steps = min(2 * steps, engine.scheme.most_steps)
        seed = (engine.seed + 1) % 2**64
        return Runner(
            replace(engine, paths=paths, steps=steps, seed=seed, extrapolate=True), self._bar
        )
