"""The stages of a fit: a rough search, an accurate one, and a check on other random numbers."""

from dataclasses import replace

import numpy as np
import pandas as pd

from roughpricer._arrays import Floats, power_of_two_below, round_up
from roughpricer._checks import InputError
from roughpricer._progress import Progress
from roughpricer.calibration.anchors import MANY_EXPIRIES
from roughpricer.calibration.model_vols import ModelVols, Resolution
from roughpricer.calibration.parameters import SHAPE_NAMES, Parameters
from roughpricer.calibration.pull import Pull, jumps
from roughpricer.calibration.repricing import Repriced, reprice
from roughpricer.calibration.search import Precision, Search
from roughpricer.calibration.targets import Target
from roughpricer.calibration.vix import VixValues
from roughpricer.engine.runner import Runner
from roughpricer.engine.settings import MonteCarlo, with_scheme_chosen
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.numerics.sobol import SCRAMBLINGS
from roughpricer.schemes.averaged.scheme import Averaged

_ROUGH, _ACCURATE = Precision(10e-4, 0.6), Precision(0.3e-4, 0.06, last_share=0.2)
_LINKED = Precision(0.3e-4, 0.15, 0.3), Precision(1e-4, 0.08, 0.15)
_FIRST_STEPS = 64
_MOST_STEPS = 256
_EULER_STEPS = 512
#: Samples times expiries in an evaluation, and the least and the most samples.
_SKETCH_SAMPLES, _ACCURATE_SAMPLES = (2**17, 2**11, 2**13), (2**20, 2**14, 2**16)
#: A bias is negligible under this vol, or this share of the fit's error.
_NEGLIGIBLE, _NEGLIGIBLE_SHARE = 2e-4, 0.1
#: A start is poor if solving cuts its error by more than this factor.
_POOR_START = 3.0
#: Decay is suggested if it promises to cut the error by this share, and by this vol.
_DECAY_SHARE, _DECAY_GAIN = 0.1, 2e-4
#: A parameter's jump is needless if it cuts the error by less than this share.
_LITTLE_GAIN = 0.1


def _samples(expiries: int, work: int, least: int, most: int) -> int:
    return min(max(power_of_two_below(work / expiries), least), most)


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
        # A link's valleys are long and flat, so short steps do not mean that the end is near.
        self._precisions = _LINKED if parameters.family else (_ROUGH, _ACCURATE)
        self._targets = targets
        self._parameters = parameters
        self._bar = bar
        self._given = engine
        self._allowed = evaluations
        # As for a smile, steps with no scheme named are the hybrid scheme's.
        self._engine = with_scheme_chosen(engine, to_tolerance=engine.steps is None)
        self._searching = replace(
            engine, scheme=Averaged(), estimator="controlled", paths=None, steps=None
        )
        self._checks_on_same_scheme = self._engine.scheme == self._searching.scheme
        # A pull fills in the flat valleys, which are what needs a precise Jacobian.
        samples = _SKETCH_SAMPLES[1] if pull else _samples(len(targets), *_SKETCH_SAMPLES)
        sizes = Resolution(32, samples, nodes=7, reach=2.6)
        # The sketch is too small to be worth sending to a cluster.
        local = Runner(replace(self._searching, executor=None))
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
        samples = _samples(len(self._targets), *_ACCURATE_SAMPLES)
        if self._given.paths is not None:
            samples = round_up(-(-self._given.paths // 2), SCRAMBLINGS)
        steps = (self._given.steps if averaged else None) or _FIRST_STEPS
        may_anchor = averaged and self._given.paths is None and len(self._targets) > MANY_EXPIRIES
        accurate = self._accurate(steps, samples)
        # A step that is not checked could leave a link's variance out of reach.
        finish = self._parameters.dynamics(search.values).link is None
        if searching := self._parameters.free.any():
            self._rough_search(accurate)
        while True:
            if searching:
                self.converged = search.solve(accurate, self._precisions[1], finish=finish)
            runner = self._checker(
                steps if averaged else self._given.steps or _EULER_STEPS, samples
            )
            model = self._parameters.model(search.values)
            checked = reprice(runner, model, self._targets, may_anchor=may_anchor)
            negligible = max(_NEGLIGIBLE, _NEGLIGIBLE_SHARE * search.error(self.all_rows(checked)))
            may_refine = averaged and self._given.steps is None and steps < _MOST_STEPS
            if checked.bias <= negligible or not (may_refine and self.converged):
                break
            steps *= 2
            accurate = self._accurate(steps, samples)

        self._finest = accurate
        if checked.bias > negligible:
            self.faults.append(
                f"a time-step bias of about {checked.bias * 1e4:.0f} bp remains at "
                f"{runner.engine.steps:,} steps; set more steps in the engine"
            )
        if not self.converged:
            self.faults.append(
                f"the optimiser did not converge in {self._allowed} evaluations; start again "
                "from this fit, raise max_evaluations or paths, or fix a parameter"
            )
        return runner, checked

    def all_rows(self, checked: Repriced) -> Floats:
        """Return the checked vols, and then any VIX rows on more points of another seed."""
        if self._vix_rows is None:
            return checked.vols
        fresh = replace(self._given, seed=(self._given.seed + 1) % 2**64)
        vix = VixValues(self._vix_rows, self._parameters, fresh, 2**14)
        return np.append(checked.vols, vix.values(self.search.values))

    def decay_advice(self, checked: Repriced) -> list[str]:
        """Suggest decay, if one linear step with it free promises a much better fit."""
        search = self.search
        decay = np.arange(len(self.search.values)) == SHAPE_NAMES.index("decay")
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
        """Say which parameters have left those of an earlier fit, if that gained little."""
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
        return ModelVols(Runner(self._searching), self._targets, self._parameters, sizes, self._vix)

    def _rough_search(self, judge: ModelVols) -> None:
        """Solve on the sketch, unless the start is so near that its noise would only mislead.

        A poor start may end in a local optimum, so it gets a rival.
        """
        search = self.search
        parameters = self._parameters

        def error(values: Floats) -> float:
            return search.loss(self._sketch.vols(values), values)

        is_cold = np.array_equal(parameters.start, parameters.usual_start) or parameters.is_link_new
        if not is_cold and search.is_near_optimum(judge):
            return
        search.solve(self._sketch, self._precisions[0])
        found = search.values
        if is_cold or found is parameters.start:
            return
        if search.evaluations_left > 0 and error(parameters.start) > _POOR_START * error(found):
            search.values = parameters.usual_start
            search.solve(self._sketch, self._precisions[0])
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
