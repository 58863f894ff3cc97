"""Bounded least squares by the Levenberg-Marquardt method.

Each step minimises ``|r + J s|**2 + damping**2 |s|**2`` within the bounds, and the damping follows
how much of the predicted gain came true (Moré, 1978). The Jacobian J comes from the *sketch*, a
small and cheap simulation, while the residuals r may come from a larger one.

SciPy solves each step's linear problem. The loop is ours because it must stop on the size of a step
in vol, which SciPy's optimisers cannot do, and every evaluation saved is a tenth of a fit.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import lsq_linear

from roughpricer._arrays import Flags, Floats
from roughpricer._checks import InputError
from roughpricer._progress import Progress
from roughpricer.calibration.model_vols import ModelVols
from roughpricer.calibration.parameters import Parameters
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
#: A step fails if it promised to cut the error below this share, and gained little. After a few
#: failures the sketch's Jacobian is blamed, and the larger simulation gives its own.
_LARGE_GAIN = 0.92
_MOST_FAILURES = 3


class Precision(NamedTuple):
    """When a search ends: once a step would move the vols by less than `vol`, or than `share`."""

    vol: float
    share: float  # of the fit's error
    #: The least damping, as a share of the fit's error.
    damping: float = 0.0
    #: A last short step is taken unchecked, if its length times its move in vol is under this share
    #: of the error. Curvature makes it miss by about half of that, which adds only in quadrature.
    last_share: float = 0.0


class Search:
    """Moves the unknowns, `values`, towards the optimum, within a budget of evaluations."""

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
        self._huber_thresholds = np.where(np.abs(depths) > _FAR_DEPTH, _FAR_MISS, np.inf)
        self._linearised: tuple[Floats, Floats] | None = None
        self._is_stale = False
        self._last: tuple[ModelVols, Floats, Floats] | None = None

    def error(self, vols: Floats) -> float:
        """Return the root of the quotes' mean loss."""
        return _rms(self._residuals(vols)[0])

    def loss(self, vols: Floats, values: Floats) -> float:
        """Return what is minimised: the error of the vols, with the pull on their values."""
        return self._pull.added_to(self.error(vols), values)

    def solve(self, model: ModelVols, precision: Precision, *, finish: bool = False) -> bool:
        """Minimise the loss of one simulation's vols, and return whether that converged.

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
            likely_miss = move * (length if damping <= _FIRST_DAMPING else 1)
            is_safe = is_last and likely_miss < precision.last_share * error
            if is_safe or move < max(precision.vol, precision.share * error):
                self.values = trial if is_last else self.values
                return True
            if self.evaluations_left <= 0:
                return False
            try:
                trial_vols = self._evaluate(model, trial)
                trial_error = self.loss(trial_vols, trial)
            except InputError:  # a link whose variance is out of reach: the step was too long
                self.evaluations_left -= 1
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
        pull_slopes = self._pull.stiffness[free] * scales
        pulled = self._pull.residuals(self.values)
        # The normal equations keep the bounded problem as small as the parameters are few.
        curvature = scaled.T @ scaled / len(vols) + np.diag(pull_slopes**2 + damping**2)
        root = np.linalg.cholesky(curvature).T
        target = np.linalg.solve(
            root.T, -residuals @ scaled / len(vols) - pull_slopes * pulled[free]
        )
        step_bounds = [
            (bound[free] - values) / scales for bound in (parameters.lower, parameters.upper)
        ]
        solved = lsq_linear(1e4 * root, 1e4 * target, step_bounds, method="bvls")
        step = solved.x
        change = solved.x * scales
        # The error's valleys follow power laws in hurst, eta and rho, so those move in proportion.
        curved = (
            parameters.are_named("hurst", "eta", "rho")[free]
            & (solved.active_mask == 0)
            & (np.abs(change) < np.abs(values))
        )
        change[curved] = values[curved] * np.expm1(change[curved] / values[curved])
        trial = self.values.copy()
        trial[free] = np.clip(values + change, parameters.lower[free], parameters.upper[free])
        pulled[free] += pull_slopes * step
        predicted = np.hypot(_rms(residuals + scaled @ step), np.linalg.norm(pulled))
        move = np.hypot(_rms(scaled @ step), np.linalg.norm(pull_slopes * step))
        return trial, float(predicted), float(move)

    def errors_before_and_after(self, model: ModelVols) -> tuple[float, float]:
        """Return the error with the start's shape parameters, and the error with the current ones.

        Each is given its best curve, to first order, so the two differ only by the shape.
        """
        parameters = self._parameters
        is_curve = np.arange(len(self.values)) >= parameters.shapes
        slopes = self.last_jacobian[:, is_curve[parameters.free]]
        errors = []
        for values in (np.where(is_curve, self.values, parameters.start), self.values):
            residuals, weights = self._residuals(model.vols(values))
            jacobian = weights[:, None] * slopes
            errors.append(_rms(residuals - jacobian @ np.linalg.lstsq(jacobian, residuals)[0]))
        return errors[0], errors[1]

    @property
    def last_jacobian(self) -> Floats:
        """The Jacobian that was last computed, at most one short step ago."""
        return self._jacobian() if self._linearised is None else self._linearised[1]

    def standard_errors(self, vols: Floats) -> dict[str, float]:
        """Return the standard error of each fitted parameter, by name."""
        if not (by_name := self._parameters.slopes_by_name(self.values)):
            return {}
        residuals, slopes = self._residuals(vols)
        jacobian = slopes[:, None] * self.last_jacobian
        wanted = np.array(list(by_name.values()))
        errors = standard_errors(jacobian, residuals, self._maturities, wanted)
        return dict(zip(by_name, errors.tolist(), strict=True))

    def is_near_optimum(self, model: ModelVols) -> bool:
        """Return whether the next step is so short that one Jacobian will serve to the end."""
        vols = self._evaluate(model, self.values)
        jacobian = self._jacobian()
        return self._is_near(self.step(vols, jacobian, self._parameters.free)[0], jacobian)

    def _is_near(self, values: Floats, jacobian: Floats) -> bool:
        in_vol = _rms(jacobian @ (values - self.values)[self._parameters.free])
        return self._parameters.are_near(values, self.values) and in_vol < _NEAR_VOL

    def _jacobian(self) -> Floats:
        """Return the Jacobian at the current values, or the last one if that is near enough."""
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
        """Return the weighted roots of each quote's Huber loss, and their slopes in the vols."""
        misses = vols - self._market
        sizes = np.maximum(np.abs(misses), 1e-12)
        bounded = np.minimum(sizes, self._huber_thresholds)
        roots = np.sqrt(bounded * (2 * sizes - bounded))
        return self._weights * np.copysign(roots, misses), self._weights * bounded / roots


def _rms(misses: Floats) -> float:
    return float(np.sqrt(np.mean(misses**2)))
