"""Bounded least squares by Levenberg and Marquardt's method.

SciPy solves each step's linear problem. The loop is ours because it must stop on the size of a
step in vol, which SciPy's optimisers cannot do, and every evaluation saved is a tenth of a fit.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import lsq_linear

from roughpricer._arrays import Flags, Floats
from roughpricer._checks import InputError
from roughpricer._progress import Progress
from roughpricer.calibration.model_vols import ModelVols
from roughpricer.calibration.parameters import SHAPE_NAMES, Parameters
from roughpricer.calibration.pull import Pull
from roughpricer.calibration.uncertainty import standard_errors
from roughpricer.model.black import upper_d

#: Past this miss, a quote that is this far out in Black's d1 counts linearly (Huber's loss).
_FAR_MISS, _FAR_DEPTH = 0.01, 2.8
#: The damping, as the vol that a step of one `Parameters.scales` is charged.
_LEAST_DAMPING, _FIRST_DAMPING = 1e-5, 3e-4
#: A last step is taken unchecked if no entry moves by more than this many of its scale.
_SHORT_STEP = 0.15
#: A Jacobian still serves a nearby model, if its vols are within this.
_NEAR_VOL = 0.006
_LARGE_GAIN = 0.92
_MOST_FAILURES = 3


class Precision(NamedTuple):
    """A search ends once a step would move the vols by less than the larger of these."""

    vol: float
    share: float  # of the fit's error
    #: The least damping, likewise.
    damping: float = 0.0
    #: Likewise, a short step's length times its move, for it to be taken unchecked as the last.
    #: It misses its aim by about half of that, which adds that squared to the squared error.
    last_share: float = 0.0


class Search:
    """Moves `values` towards the optimum, within a number of evaluations."""

    def __init__(
        self,
        frame: pd.DataFrame,
        parameters: Parameters,
        sketch: ModelVols,
        evaluations: int,
        bar: Progress,
        pull: Pull,
    ) -> None:
        self._pull = pull
        self.values = parameters.start
        self.evaluations_left = evaluations
        self._parameters = parameters
        self._sketch = sketch
        self._bar = bar
        self._market = frame["market_vol"].to_numpy()
        self._maturities = frame["maturity"].to_numpy()
        self._weights = frame["weight"].to_numpy()
        depths = upper_d(frame["log_strike"].to_numpy(), self._market, frame["maturity"].to_numpy())
        self._knees = np.where(np.abs(depths) > _FAR_DEPTH, _FAR_MISS, np.inf)
        self._linearised: tuple[Floats, Floats] | None = None
        self._is_stale = False
        self._last: tuple[ModelVols, Floats, Floats] | None = None

    def error(self, vols: Floats) -> float:
        """Return the root of the quotes' mean loss."""
        return _size(self._residuals(vols)[0])

    def loss(self, vols: Floats, values: Floats) -> float:
        """Return what is minimised: that error, with the pull on the values that gave the vols."""
        return self._pull.added_to(self.error(vols), values)

    def solve(self, model: ModelVols, precision: Precision, *, finish: bool = False) -> bool:
        """Minimise a model's error, with the sketch's Jacobian. Say whether that converged.

        With `finish`, a last step that is too small to be worth checking is still taken.
        """
        free = self._parameters.free
        damping = _FIRST_DAMPING
        vols = self._evaluate(model, self.values)
        failures = 0
        while True:
            error = self.loss(vols, self.values)
            jacobian = self._jacobian()
            damping = max(damping, precision.damping * error)
            trial, predicted, move = self.step(vols, jacobian, free, damping)
            length = np.abs((trial - self.values) / self._parameters.scales).max()
            is_last = finish and length < _SHORT_STEP
            # A step that is short only because it is damped says less about the distance left.
            doubt = move * (length if damping <= _FIRST_DAMPING else 1)
            is_safe = is_last and doubt < precision.last_share * error
            if is_safe or move < max(precision.vol, precision.share * error):
                self.values = trial if is_last else self.values
                return True
            if self.evaluations_left <= 0:
                return False
            try:
                trial_vols = self._evaluate(model, trial)
                trial_error = self.loss(trial_vols, trial)
            except InputError:  # a link whose variance is out of reach: the step was too long
                self.evaluations_left = self.evaluations_left - 1
                trial_error = error
            gain = (error**2 - trial_error**2) / (error**2 - predicted**2)
            if gain > 0:
                self.values = trial
                vols = trial_vols
            if gain > 0.7:
                damping = max(damping / 3, _LEAST_DAMPING)
            elif gain < 0.25:
                damping = max(2.5 * damping, error / 10)
                failures += predicted < _LARGE_GAIN * error
            # The sketch keeps promising gains that do not come, so its Jacobian is too rough here.
            if failures >= _MOST_FAILURES and self._sketch is not model:
                self._sketch = model
                self._is_stale = True
                damping = _FIRST_DAMPING

    def step(
        self, vols: Floats, jacobian: Floats, free: Flags, damping: float = _FIRST_DAMPING
    ) -> tuple[Floats, float, float]:
        """Return the next values, the loss predicted there, and how far the vols would move."""
        parameters = self._parameters
        residuals, slopes = self._residuals(vols)
        scales = parameters.scales[free]
        values = self.values[free]
        scaled = slopes[:, None] * jacobian * scales
        springs = self._pull.stiffness[free] * scales
        pulled = self._pull.residuals(self.values)
        # The normal equations keep the bounded problem as small as the parameters are few.
        curvature = scaled.T @ scaled / len(vols) + np.diag(springs**2 + damping**2)
        root = np.linalg.cholesky(curvature).T
        target = np.linalg.solve(root.T, -residuals @ scaled / len(vols) - springs * pulled[free])
        room = [(bound[free] - values) / scales for bound in (parameters.lower, parameters.upper)]
        solved = lsq_linear(1e4 * root, 1e4 * target, room, method="bvls")
        step = solved.x
        change = solved.x * scales
        # The error's valleys follow power laws in hurst, eta and rho, so those move in proportion.
        curved = (
            (np.flatnonzero(free) < SHAPE_NAMES.index("decay"))
            & (solved.active_mask == 0)
            & (np.abs(change) < np.abs(values))
        )
        change[curved] = values[curved] * np.expm1(change[curved] / values[curved])
        trial = self.values.copy()
        trial[free] = np.clip(values + change, parameters.lower[free], parameters.upper[free])
        pulled[free] += springs * step
        predicted = np.hypot(_size(residuals + scaled @ step), np.linalg.norm(pulled))
        move = np.hypot(_size(scaled @ step), np.linalg.norm(springs * step))
        return trial, float(predicted), float(move)

    def errors_before_and_after(self, model: ModelVols) -> tuple[float, float]:
        """Return those of the start's single numbers and of these, each with its best curve."""
        parameters = self._parameters
        is_curve = np.arange(len(self.values)) >= parameters.shapes
        slopes = self.last_jacobian[:, is_curve[parameters.free]]
        errors = []
        for values in (np.where(is_curve, self.values, parameters.start), self.values):
            residuals, weights = self._residuals(model.vols(values))
            jacobian = weights[:, None] * slopes
            errors.append(_size(residuals - jacobian @ np.linalg.lstsq(jacobian, residuals)[0]))
        return errors[0], errors[1]

    @property
    def last_jacobian(self) -> Floats:
        """The Jacobian that was last computed, at most one short step ago."""
        return self._jacobian() if self._linearised is None else self._linearised[1]

    def standard_errors(self, vols: Floats) -> dict[str, float]:
        """Return those of the parameters that were fitted."""
        if not (by_name := self._parameters.slopes_by_name(self.values)):
            return {}
        residuals, slopes = self._residuals(vols)
        jacobian = slopes[:, None] * self.last_jacobian
        wanted = np.array(list(by_name.values()))
        errors = standard_errors(jacobian, residuals, self._maturities, wanted)
        return dict(zip(by_name, errors.tolist(), strict=True))

    def is_near_optimum(self, model: ModelVols) -> bool:
        """Say whether a model's next step is so short that one Jacobian serves to the end."""
        vols = self._evaluate(model, self.values)
        jacobian = self._jacobian()
        return self._is_near(self.step(vols, jacobian, self._parameters.free)[0], jacobian)

    def _is_near(self, values: Floats, jacobian: Floats) -> bool:
        in_vol = _size(jacobian @ (values - self.values)[self._parameters.free])
        return self._parameters.are_near(values, self.values) and in_vol < _NEAR_VOL

    def _jacobian(self) -> Floats:
        if self._linearised and not self._is_stale and self._is_near(*self._linearised):
            return self._linearised[1]
        try:
            jacobian = self._sketch.jacobian(self.values, self._parameters.free)
        except InputError:  # a bump put a link's variance out of reach, so the last one must serve
            if self._linearised is None:
                raise
            jacobian = self._linearised[1]
        self._linearised = (self.values, jacobian)
        self._is_stale = False
        return jacobian

    def _evaluate(self, model: ModelVols, values: Floats) -> Floats:
        if self._last and self._last[0] is model and self._last[1] is values:
            return self._last[2]
        vols = model.vols(values)
        self._last = model, values, vols
        self.evaluations_left -= 1
        self._bar.begin(f"fitting: error {self.error(vols):.3%}", None)
        return vols

    def _residuals(self, vols: Floats) -> tuple[Floats, Floats]:
        """Return the numbers whose squares are summed, and their slopes in the vols."""
        misses = vols - self._market
        sizes = np.maximum(np.abs(misses), 1e-12)
        bounded = np.minimum(sizes, self._knees)
        roots = np.sqrt(bounded * (2 * sizes - bounded))
        return self._weights * np.copysign(roots, misses), self._weights * bounded / roots


def _size(misses: Floats) -> float:
    return float(np.sqrt(np.mean(misses**2)))
