"""`Sweep`, the result of `sweep`: a summary of its folder, which reads the parts on demand."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from roughpricer import _checks as check
from roughpricer._arrays import Floats
from roughpricer.model import wings
from roughpricer.model.curve import Curve, swap_vol
from roughpricer.smiles.results import COLUMNS
from roughpricer.statistics.status import FAILED
from roughpricer.sweeping.compact import SURFACE_COLUMNS, read_columns

_FILLED = "filled_vol"


def _read_frame(part: Path) -> pd.DataFrame:
    if part.suffix == ".csv":
        return pd.read_csv(part)
    return pd.DataFrame(
        {name: cells for name, cells in read_columns(part).items() if cells.ndim == 1}
    )


@dataclass(frozen=True, repr=False)
class Sweep:
    """A finished sweep.

    Attributes
    ----------
    parts : tuple of pathlib.Path
        The files, in the table's order.
    rows : int
        The number of rows in the table.
    priced : int
        The number of rows that this call worked on; the rest were in the folder already.
    failures : tuple of (int, str)
        Each row that has no surface, numbered from 0, and the reason.
    unresolved, imprecise : int
        The number of vols that are NaN, and of those that missed the tolerance. In compact
        parts, the second counts those with an infinite error.
    """

    parts: tuple[Path, ...]
    rows: int
    priced: int
    failures: tuple[tuple[int, str], ...]
    unresolved: int = 0
    imprecise: int = 0
    _labels: pd.DataFrame = field(default_factory=pd.DataFrame, compare=False)
    _curves: tuple[Curve, ...] = field(default=(), compare=False)
    _strike_counts: tuple[int, ...] = field(default=(), compare=False)  # by maturity

    def __repr__(self) -> str:
        return (
            f"<Sweep: {self.rows:,} rows in {len(self.parts):,} parts, {self.priced:,} priced now, "
            f"{len(self.failures):,} failed; {self.unresolved:,} vols unresolved, "
            f"{self.imprecise:,} imprecise>"
        )

    def to_frame(self) -> pd.DataFrame:
        """Read all parts: `row`, the parameters, then the columns of `Surface.to_frame`.

        The table's other columns come last, with its index if that is more than a row number. A
        failed row has one line, with its reason in `status`. From compact parts every row has one
        line, with its parameters and its `status`, and `to_array` gives the vols.
        """
        frame = pd.concat(map(_read_frame, self.parts), ignore_index=True)
        return frame.merge(
            self._labels, "left", left_on="row", right_index=True, suffixes=("", "_in_table")
        )

    def to_array(self, column: str = "implied_vol") -> Floats:
        """Return one column, with shape (rows, maturities, strikes).

        Parameters
        ----------
        column : str
            A numeric column of `Surface.to_frame`; or "filled_vol", for `Surface.filled_vols`.
            Compact parts have "implied_vol" and "vol_error".

        Returns
        -------
        ndarray
            A failed row is NaN, and so is the end of a maturity with fewer strikes than another.
        """
        if self.parts[0].suffix != ".csv":
            name = SURFACE_COLUMNS[check.one_of("column", column, SURFACE_COLUMNS)]
            values = np.concatenate([read_columns(part)[name] for part in self.parts], dtype=float)
            return values.reshape(self.rows, len(self._strike_counts), -1)
        if check.one_of("column", column, (*COLUMNS[:-1], _FILLED)) == _FILLED:
            return self._filled_vols()
        counts = np.array(self._strike_counts)
        priced = np.arange(counts.max()) < counts[:, None]
        array = np.full((self.rows, *priced.shape), np.nan)
        for part in self.parts:
            frame = pd.read_csv(part, usecols=["row", column, "status"])
            for row, lines in frame[~frame["status"].str.startswith(FAILED)].groupby("row"):
                array[check.whole("row", row, 0, self.rows - 1)][priced] = lines[column]
        return array

    def _filled_vols(self) -> Floats:
        """Return the vols with each unresolved one filled in, as `Surface.filled_vols` does."""
        vols, strikes, times = map(self.to_array, ("implied_vol", "log_strike", "maturity"))
        priced = np.isfinite(strikes)
        for row, expiry in np.argwhere((np.isnan(vols) & priced).any(axis=2)):
            smile = row, expiry, priced[row, expiry]
            level = swap_vol(self._curves[row], times[row, expiry, 0])
            vols[smile] = wings.filled(strikes[smile], vols[smile], level)
        return vols
