"""The VIX's part of a joint fit: its quotes, and the model's futures and vols at them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from roughpricer import _checks as check
from roughpricer._arrays import Flags, Floats, Ints
from roughpricer._times import Time
from roughpricer.calibration.parameters import Parameters
from roughpricer.calibration.targets import select
from roughpricer.contracts.hedges import VIX_WINDOW
from roughpricer.engine.runner import backend_for
from roughpricer.engine.settings import MonteCarlo
from roughpricer.model import black, wings
from roughpricer.model.curve import ForwardVariance
from roughpricer.model.dynamics import Dynamics
from roughpricer.quotes.result import Quotes
from roughpricer.smiles.linked_vix import VixPoints
from roughpricer.smiles.vix_sums import window_nodes

FUTURE = "future"
#: The VIX options that are fitted have two weeks or more to run, and at least this delta.
_SHORTEST = 13.5 / 365
_LEAST_DELTA = 0.05
#: What the rms misses of the VIX's vols and futures are multiplied by, against 1 for the index's.
_WEIGHTS = {"vols": 0.04, "futures": 0.5}
#: The Jacobian's step, as for the index's vols.
_BUMP = 2e-3


def select_vix(
    vix: Any, index: Quotes, max_maturity: Time | None, weights: Any, count: int
) -> pd.DataFrame:
    """Return the VIX's options and then its futures, weighted against `count` quotes of the index.

    A future's `market_vol` is the future itself, as a decimal.
    """
    check.instance("vix", vix, Quotes)
    if vix.date and index.date and vix.date != index.date:
        raise check.InputError(
            f"the VIX's quotes are of {vix.date} and the index's of {index.date}; use one day's"
        )
    given = check.instance("vix_weights", {} if weights is None else weights, Mapping)  # type: ignore[type-abstract]
    shares = _WEIGHTS | {
        check.one_of("a key of vix_weights", key, _WEIGHTS): check.real(
            f"the weight of {key}", value, 0
        )
        for key, value in given.items()
    }
    options = select(vix, _SHORTEST, max_maturity, _LEAST_DELTA, "equal")
    # The VIX is quoted in points, from 5 to 200, or as a decimal, up to 2.
    level = options["forward"].median()
    if not level < 200 or 2 < level < 5:
        raise check.InputError(
            f"vix must hold VIX options, but its forwards are about {level:,.6g}; check the files"
        )
    futures = options.drop_duplicates("maturity")
    futures = futures.assign(
        kind=FUTURE, strike=futures["forward"], log_strike=0.0, bid_vol=np.nan, ask_vol=np.nan
    )
    futures["market_vol"] = futures["forward"] / (100 if level > 2 else 1)
    parts = (
        part.assign(weight=shares[name] * (count / len(part)) ** 0.5)
        for name, part in zip(_WEIGHTS, (options, futures), strict=True)
    )
    return pd.DataFrame(pd.concat(parts, ignore_index=True))


class VixValues:
    """The model's VIX vols and futures at the rows of `select_vix`, on fixed Sobol points.

    Each vol is implied with the model's own future.
    """

    def __init__(
        self, rows: pd.DataFrame, parameters: Parameters, engine: MonteCarlo, samples: int = 2**11
    ) -> None:
        self._parameters = parameters
        options = rows[rows["kind"] != FUTURE]
        futures = rows[rows["kind"] == FUTURE].set_index("maturity")["market_vol"].to_dict()
        self._strikes: dict[Any, Floats] = {
            time: future * np.exp(options.loc[options["maturity"] == time, "log_strike"].to_numpy())
            for time, future in futures.items()
        }
        self._points = VixPoints(backend_for(engine, samples), engine.seed, samples, scramblings=1)

    def _by_piece(self, model: Dynamics, maturity: float) -> tuple[Ints, Floats]:
        """Return the pieces of the curve in the window, and what each adds to VIX**2 per unit."""
        knots = self._parameters.knots
        offsets, shares = window_nodes(
            ForwardVariance.piecewise(knots, np.ones(len(knots))), maturity, VIX_WINDOW
        )
        pieces, members = np.unique(
            np.minimum(np.searchsorted(knots, maturity + offsets), len(knots) - 1),
            return_inverse=True,
        )
        weights = np.eye(len(pieces))[members].T * shares
        window = (offsets, shares)
        return pieces, self._points.mean_variances(model, maturity, window, weights)

    def _priced(self, maturity: float, squares: Floats) -> Floats:
        """Return one expiry's vols and then its future, given VIX**2 at each Sobol point."""
        vix = np.sqrt(np.maximum(squares, 1e-8))
        strikes = self._strikes[maturity]
        future = vix @ self._points.masses
        logs = np.log(strikes / future)
        prices = (
            np.maximum(black.otm_sign(logs)[:, None] * (vix - strikes[:, None]), 0)
            @ self._points.masses
        )
        # A strike that the model cannot reach has a vol of about 0, which the search can leave.
        vols = black.implied_vols(np.maximum(prices / future, 1e-9), logs, maturity)
        return np.append(wings.filled(logs, vols, 1.0), future)

    def _joined(self, by_expiry: list[NDArray[Any]]) -> Floats:
        """Put the expiries' values in the order of the rows: all vols, and then all futures."""
        return np.concatenate(
            [*(part[:-1] for part in by_expiry), *(part[-1:] for part in by_expiry)]
        )

    def _at(self, model: Dynamics, curve: Floats) -> Floats:
        parts = ((time, *self._by_piece(model, time)) for time in self._strikes)
        return self._joined(
            [self._priced(time, curve[pieces] @ rows) for time, pieces, rows in parts]
        )

    def values(self, values: Floats) -> Floats:
        """Return the model's vol or future for each row, given the fit's unknowns."""
        return self._at(self._parameters.dynamics(values), values[self._parameters.shapes :])

    def jacobian(self, values: Floats, wanted: Flags) -> Floats:
        """Return the derivatives of `values` in the wanted unknowns, by forward differences."""
        model = self._parameters.dynamics(values)
        curve = values[self._parameters.shapes :]
        bases = []
        by_curve = []
        for time in self._strikes:
            pieces, rows = self._by_piece(model, time)
            bases.append(self._priced(time, squares := curve[pieces] @ rows))
            by_curve.append(np.zeros((len(bases[-1]), len(curve))))
            for piece, row in zip(pieces, rows, strict=True):
                step = _BUMP * curve[piece]
                by_curve[-1][:, piece] = (
                    self._priced(time, squares + step * row) - bases[-1]
                ) / step
        base = self._joined(bases)
        columns = [
            (self._at(other, curve) - base) / step
            for step, other in self._parameters.bumps(values, wanted, _BUMP)
        ]
        return np.column_stack([*columns, self._joined(by_curve)[:, : len(curve) * wanted[-1]]])
