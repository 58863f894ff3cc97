"""Book every quote of some files, whose paths are the arguments, on the file's own saved fit."""

import sys
import tempfile
import warnings
from pathlib import Path

import roughpricer as rp
from benchmarks.calibration import reading_options
from benchmarks.harness import report

AMERICAN = {"optionsdx_spy_2022-12-30": {"exercise": "american", "rate": 0.045}}


def book_file(path: Path) -> None:
    quotes = rp.read_quotes(path, **reading_options(path), **AMERICAN.get(path.stem, {}))
    with tempfile.TemporaryDirectory() as folder:
        rp.calibrate(quotes, fit_decay=True).save(saved := Path(folder) / "fit.json")
        fit = rp.load(saved)
    marks = fit.marks()
    trades = marks[["kind", "strike", "expiry", "settlement"]].assign(quantity=1)
    rows = rp.book(fit, trades).to_frame()
    # A row that is booked at another expiry or forward finds no quote, and counts as outside.
    is_inside = rows["price"].between(rows["bid"].fillna(0), rows["ask"])
    print(f"{path.name}: {len(marks):,} quotes")
    report("  marks inside the spread: %", 100 * (1 - marks["gave_way"].mean()))
    report("  booked inside the spread: %", 100 * is_inside.mean())


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    for argument in sys.argv[1:]:
        book_file(Path(argument))
