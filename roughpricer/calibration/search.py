"""Least squares on a surrogate that accurate runs correct.

SciPy minimises the surrogate's residuals plus a fixed correction: the gap between an accurate run
and the surrogate at the latest parameters. Once the parameters stop moving, the residuals are the
accurate run's, so the surrogate's noise and time-step bias have left the result.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from roughpricer._arrays import Floats
from roughpricer._progress import Progress
from roughpricer.calibration.parameters import Parameters
from roughpricer.calibration.repricing import Repriced, reprice
from roughpricer.calibration.surrogate import REACH, Surrogate
from roughpricer.calibration.targets import Target
from roughpricer.model.black import upper_d
from roughpricer.montecarlo.blocks import Runner
from roughpricer.montecarlo.settings import MonteCarlo

#: Paths times expiries in an accurate run, and the bounds on its paths.
_WORK, _LEAST_PATHS, _MOST_PATHS = 2**22, 2**17, 2**19
_FIRST_STEPS, _MOST_STEPS, _NODES = 128, 2_048, 13
#: A bias, or a correction's move, is negligible under this vol or this share of the fit's error.
_NEGLIGIBLE, _NEGLIGIBLE_SHARE = 2e-4, 0.1
_MOST_CORRECTIONS = 12
#: A start is poor if solving cuts its error by more than this factor.
_POOR_START = 3.0
#: Past this miss, a quote beyond the surrogate's reach counts linearly (Huber's loss).
_FAR_MISS = 0.01


class Search:
    """The rounds of least squares and correction. `values` holds the latest parameters."""

    def __init__(
        self,
        frame: pd.DataFrame,
        targets: list[Target],
        parameters: Parameters,
        engine: MonteCarlo,
        evaluations: int,
        bar: Progress,
    ) -> None:
        paths = min(max(_WORK // len(targets) // 4_096 * 4_096, _LEAST_PATHS), _MOST_PATHS)
        self._may_refine, self._may_thin = engine.steps is None, engine.paths is None
        self.engine = replace(
            engine,
            paths=engine.paths or paths,
            steps=engine.steps or _FIRST_STEPS,
            extrapolate=True,
        )
        self.values = parameters.start
        self.converged = False
        self.faults: list[str] = []
        self._surrogate = Surrogate(targets, parameters, self.engine)
        self._targets, self._parameters, self._bar = targets, parameters, bar
        self._market, self._weights = frame["market_vol"].to_numpy(), frame["weight"].to_numpy()
        depths = upper_d(frame["log_strike"].to_numpy(), self._market, frame["maturity"].to_numpy())
        self._knees = np.where(np.abs(depths) > REACH, _FAR_MISS, np.inf)
        self._allowed = self._left = evaluations

    def run(self) -> None:
        """Search until a correction changes nothing, or the evaluations run out."""
        if not self._parameters.free.any():
            self.converged = True
            return
        self._first_solve()
        previous, tolerated = self.values, np.inf
        for _ in range(_MOST_CORRECTIONS):
            if self._left <= 0:
                break
            accurate, steps = self._reprice(self.values), self.engine.steps or 0
            error = self._error(accurate.vols)
            if error > tolerated and self._parameters.free[0]:
                self._hold_hurst(previous)
                continue
            negligible = max(_NEGLIGIBLE, _NEGLIGIBLE_SHARE * error)
            previous, tolerated = self.values, error + 2 * (negligible + accurate.bias)
            before = self._surrogate.vols(self.values)
            solved = self._solve(accurate.vols - before)
            moved = _size(self._weights * (self._surrogate.vols(self.values) - before))
            if accurate.bias > negligible and self._may_refine and steps < _MOST_STEPS:
                self._refine(spare_paths=_size(accurate.errors) < negligible)
            elif moved < negligible:
                self.converged = solved
                if accurate.bias > negligible:
                    self.faults.append(
                        f"a time-step bias of about {accurate.bias * 1e4:.0f} bp remains at "
                        f"{steps:,} steps; set more steps in the engine"
                    )
                break
        if not self.converged:
            self.faults.append(
                f"the optimiser did not converge in {self._allowed - self._left} evaluations; "
                "start again from this fit, raise max_evaluations or paths, or fix a parameter"
            )

    def _first_solve(self) -> None:
        """Solve on the surrogate. A poor start may end in a local optimum, so it has a rival."""
        none, start, usual = np.zeros(len(self._market)), self.values, self._parameters.usual_start
        self._solve(none)
        found = self.values
        before, after = (self._error(self._surrogate.vols(values)) for values in (start, found))
        if self._left > 0 and before > _POOR_START * after and not np.array_equal(start, usual):
            self.values = usual
            self._solve(none)
            self.values = min(found, self.values, key=lambda v: self._error(self._reprice(v).vols))

    def _reprice(self, values: Floats) -> Repriced:
        model = self._parameters.model(values)
        return reprice(Runner(self.engine, self._bar), model, self._targets, _NODES)

    def _refine(self, *, spare_paths: bool) -> None:
        """Double the steps, and pay for them with paths if the noise leaves room."""
        paths = self.engine.paths or 0
        if spare_paths and self._may_thin:
            paths = max(paths // 2, _LEAST_PATHS)
        self.engine = replace(self.engine, paths=paths, steps=2 * (self.engine.steps or 0))

    def _error(self, vols: Floats) -> float:
        return _size(self._residuals(vols)[0])

    def _hold_hurst(self, values: Floats) -> None:
        """Undo a step that the surrogate liked and the accurate run did not.

        Near H = 0 the error is almost flat along a ridge, where the surrogate's bias can steer.
        """
        self.values = values
        self._parameters.free[0] = False
        self.faults.append(
            f"the quotes hardly determine hurst, so it was held at {values[0]:.4g}, its last "
            "good value; compare fits with it fixed at others"
        )

    def _residuals(self, vols: Floats) -> tuple[Floats, Floats]:
        """Return the numbers whose squares are summed, and their slopes in the vols."""
        misses = vols - self._market
        sizes = np.maximum(np.abs(misses), 1e-12)
        bounded = np.minimum(sizes, self._knees)
        roots = np.sqrt(bounded * (2 * sizes - bounded))
        return self._weights * np.copysign(roots, misses), self._weights * bounded / roots

    def _solve(self, correction: Floats) -> bool:
        parameters, surrogate, free = self._parameters, self._surrogate, self._parameters.free

        def filled(entries: Floats) -> Floats:
            values = self.values.copy()
            values[free] = entries
            return values

        # Both are in basis points, so that SciPy's absolute test of the gradient is not met early.
        def residuals(entries: Floats) -> Floats:
            found = self._residuals(surrogate.vols(filled(entries)) + correction)[0]
            self._left -= 1
            self._bar.begin(f"fitting: error {_size(found):.3%}", None)
            return 1e4 * found

        def jacobian(entries: Floats) -> Floats:
            slopes = self._residuals(surrogate.vols(filled(entries)) + correction)[1]
            return 1e4 * slopes[:, None] * surrogate.jacobian(filled(entries))

        level = np.median(self._market) ** 2
        scales = np.concatenate([[0.1, 1.0, 0.3], np.full(len(parameters.knots), level)])
        result = least_squares(
            residuals,
            self.values[free],
            jacobian,
            bounds=(parameters.lower[free], parameters.upper[free]),
            x_scale=scales[free],
            ftol=1e-3,
            xtol=1e-4,
            max_nfev=self._left,
        )
        self.values = filled(result.x)
        return bool(result.success)


def _size(misses: Floats) -> float:
    return float(np.sqrt(np.mean(misses**2)))
