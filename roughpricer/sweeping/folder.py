"""A sweep's folder: its settings, and its results in parts. Later releases must read each version.

A part holds fixed rows and appears whole or not at all, so the parts present are the progress.
"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from roughpricer import _checks as check
from roughpricer._files import UNFINISHED, PathLike, json_text, write_atomically

FORMAT, VERSION = "roughpricer.sweep", 1
FAILED = "failed: "
_SETTINGS = "sweep.json"


@dataclass(frozen=True)
class Sweep:
    """A finished sweep.

    Attributes
    ----------
    parts : tuple of pathlib.Path
        The CSV files, in the table's order.
    rows : int
        The number of rows in the table.
    priced : int
        How many of them this call worked on; the rest were there already.
    failures : tuple of (int, str)
        Each row that has no surface, numbered from 0, and the reason.
    """

    parts: tuple[Path, ...]
    rows: int
    priced: int
    failures: tuple[tuple[int, str], ...]

    def to_frame(self) -> pd.DataFrame:
        """Read all parts: `row`, the parameters, then the columns of `Surface.to_frame`.

        A failed row has one line, with its reason in `status`.
        """
        return pd.concat(map(pd.read_csv, self.parts), ignore_index=True)


def saved_settings(out: PathLike) -> dict[str, Any] | None:
    """Return the settings that a folder was started with, or None if it is new."""
    file = Path(out) / _SETTINGS
    if not file.is_file():
        return None
    try:
        return check.instance("it", json.loads(file.read_bytes()), dict)
    except (ValueError, RecursionError) as error:
        raise check.InputError(
            f"{_SETTINGS} in {check.shown(str(out))} is damaged ({error}); restore it, or name a "
            "new folder"
        ) from error


def open_folder(out: PathLike, settings: dict[str, Any]) -> Path:
    """Start a folder with these settings, or check that it was started with them."""
    folder, name = Path(out), check.shown(str(out))
    text = json_text({"format": FORMAT, "version": VERSION, **settings})
    if not (folder / _SETTINGS).is_file():
        if folder.is_file() or any(path.suffix != UNFINISHED for path in folder.glob("*")):
            raise check.InputError(f"{name} holds something other than a sweep; name a new folder")
        folder.mkdir(parents=True, exist_ok=True)
        write_atomically(folder / _SETTINGS, text)
    saved = saved_settings(out) or {}
    for key, value in json.loads(text).items():
        if saved.get(key) != value:
            raise check.InputError(
                f"{name} was started with {key} = {check.shown(saved.get(key))}, not "
                f"{check.shown(value)}; resume with the same settings, or name a new folder"
            )
    return folder


def part_path(folder: Path, index: int) -> Path:
    """Return where a part is written."""
    return folder / f"part-{index:05d}.csv"


def read_failures(part: Path, rows: range) -> list[tuple[int, str]]:
    """Return a part's failed rows, after checking that it has all its rows."""
    try:
        frame = pd.read_csv(part, usecols=["row", "status"])
        whole = frame["row"].unique().tolist() == list(rows) and frame["status"].notna().all()
    except ValueError:
        whole = False
    if not whole:
        raise check.InputError(f"{str(part)!r} is damaged; delete it, and run the sweep again")
    failed = frame[frame["status"].str.startswith(FAILED)]
    return list(zip(failed["row"], failed["status"].str.removeprefix(FAILED), strict=True))
