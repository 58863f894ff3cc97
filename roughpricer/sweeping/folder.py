"""A sweep's folder: its settings, and its results in parts. Later releases must read each version.

A part holds fixed rows and appears whole or not at all, so the parts present are the progress.
A copy may still cut one short, so each is measured before it counts.
"""

import io
import json
import math
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from roughpricer import _checks as check
from roughpricer._files import UNFINISHED, PathLike, inert, json_text, parsed_json, write_atomically
from roughpricer._version import __version__

FORMAT = "roughpricer.sweep"
FAILED = "failed: "
_SETTINGS = "sweep.json"


def saved_settings(out: PathLike) -> dict[str, Any] | None:
    """Return the settings that a folder was started with, or None if it is new."""
    file = Path(out) / _SETTINGS
    if not file.is_file():
        return None
    try:
        return check.instance("it", parsed_json(file.read_bytes(), 1_000_000, 10_000), dict)
    except ValueError as error:
        raise check.InputError(
            f"{_SETTINGS} in {check.shown(str(out))} is damaged ({error}); restore it, or name a "
            "new folder"
        ) from error


def open_folder(out: PathLike, settings: dict[str, Any], *, version: int, date: Any) -> Path:
    """Start a folder with these settings, or check that it was started with them."""
    folder, name = Path(out), check.shown(str(out))
    wanted = {"format": FORMAT, "version": version, **settings}
    if not (folder / _SETTINGS).is_file():
        if folder.is_file() or any(path.suffix != UNFINISHED for path in folder.glob("*")):
            raise check.InputError(f"{name} holds something other than a sweep; name a new folder")
        folder.mkdir(parents=True, exist_ok=True)
        about = {"written_by": f"roughpricer {__version__}", "date": date}
        write_atomically(folder / _SETTINGS, json_text(wanted | about))
    saved = saved_settings(out) or {}
    for key, value in json.loads(json_text(wanted)).items():
        if not _is_same(saved.get(key), value):
            raise check.InputError(
                f"{name} was started with {key} = {check.shown(saved.get(key))}, not "
                f"{check.shown(value)}; resume with the same settings, or name a new folder"
            )
    return folder


def _is_same(saved: Any, wanted: Any) -> bool:
    """Compare settings within rounding, as processors differ in the last bit of a log or an exp."""
    if isinstance(saved, float) and isinstance(wanted, float):
        return math.isclose(saved, wanted, rel_tol=1e-10, abs_tol=1e-12)
    if isinstance(saved, list) and isinstance(wanted, list):
        return len(saved) == len(wanted) and all(map(_is_same, saved, wanted))
    if isinstance(saved, dict) and isinstance(wanted, dict):
        return saved.keys() == wanted.keys() and all(_is_same(saved[k], wanted[k]) for k in saved)
    return bool(saved == wanted)


def part_path(folder: Path, index: int) -> Path:
    """Return where a part is written."""
    return folder / f"part-{index:05d}.csv"


def write_labels(folder: Path, labels: pd.DataFrame) -> None:
    """Keep the table's other columns beside the parts, for readers who have only the folder."""
    if len(labels.columns):
        text = (
            labels.map(inert).rename(columns=inert).to_csv(index_label="row", lineterminator="\n")
        )
        write_atomically(folder / "labels.csv", text)


def read_statuses(
    part: Path, rows: range, *, lines_per_row: int
) -> tuple[list[tuple[int, str]], Counter[str]]:
    """Return a part's failed rows and its count of each status, if it has every line in full."""
    content = part.read_bytes()
    try:
        frame = pd.read_csv(io.BytesIO(content), usecols=["row", "status"], dtype={"status": str})
        failed = frame[frame["status"].str.startswith(FAILED, na=False)]
        short = set(failed["row"])  # each of these has one line
        expected = [row for row in rows for _ in range(1 if row in short else lines_per_row)]
        whole = (
            content.endswith(b"\n")
            and frame["row"].tolist() == expected
            and frame["status"].notna().all()
        )
    except ValueError:
        whole = False
    if not whole:
        raise check.InputError(f"{str(part)!r} is damaged; delete it, and run the sweep again")
    failures = list(zip(failed["row"], failed["status"].str.removeprefix(FAILED), strict=True))
    return failures, Counter(status.partition(":")[0] for status in frame["status"])
