"""A sweep's folder: its settings, and its results in parts. Later releases must read each version.

A part holds fixed rows and appears whole or not at all, so the parts present are the progress.
Copying the folder may still cut a part short, so each is checked when the sweep ends.
"""

import json
import math
from pathlib import Path
from typing import Any

import pandas as pd

from roughpricer import _checks as check
from roughpricer._files import UNFINISHED, PathLike, inert, json_text, parsed_json, write_atomically
from roughpricer._version import __version__

FORMAT = "roughpricer.sweep"
FILE_FORMATS = ("csv", "parquet", "npz")
_SETTINGS = "sweep.json"


def _beside_parts(folder: PathLike, name: str, file_format: str) -> Path:
    """Return the path of a file that is not a part.

    Beside compact parts its name starts with an underscore, which readers of Parquet folders skip.
    """
    return Path(folder) / (name if file_format == "csv" else f"_{name}")


def saved_settings(out: PathLike) -> dict[str, Any] | None:
    """Return the settings that a folder was started with, or None if it is new."""
    files = (_beside_parts(out, _SETTINGS, file_format) for file_format in FILE_FORMATS)
    if (file := next(filter(Path.is_file, files), None)) is None:
        return None
    try:
        settings = parsed_json(file.read_bytes(), most_values=1_000_000, most_containers=10_000)
        return check.instance("it", settings, dict)
    except ValueError as error:
        raise check.InputError(
            f"{file.name} in {check.shown(str(out))} is damaged ({error}); restore it, or name a "
            "new folder"
        ) from error


def open_folder(out: PathLike, settings: dict[str, Any], *, version: int, date: Any) -> Path:
    """Start a folder with these settings, or check that it was started with them."""
    folder = Path(out)
    name = check.shown(str(out))
    wanted = {"format": FORMAT, "version": version, **settings}
    file_format = settings.get("file_format", "csv")
    if saved_settings(out) is None:
        if folder.is_file() or any(path.suffix != UNFINISHED for path in folder.glob("*")):
            raise check.InputError(f"{name} holds something other than a sweep; name a new folder")
        folder.mkdir(parents=True, exist_ok=True)
        about = {"written_by": f"roughpricer {__version__}", "date": date}
        write_atomically(_beside_parts(folder, _SETTINGS, file_format), json_text(wanted | about))
    saved = {"file_format": "csv"} | (saved_settings(out) or {})
    for key, value in json.loads(json_text({"file_format": file_format} | wanted)).items():
        if not _is_same(saved.get(key), value):
            raise check.InputError(
                f"{name} was started with {key} = {check.shown(saved.get(key))}, not "
                f"{check.shown(value)}; resume with the same settings, or name a new folder"
            )
    return folder


def _is_same(saved: Any, wanted: Any) -> bool:
    """Return whether settings agree within rounding, as processors differ in a log's last bit."""
    if isinstance(saved, float) and isinstance(wanted, float):
        return math.isclose(saved, wanted, rel_tol=1e-10, abs_tol=1e-12)
    if isinstance(saved, list) and isinstance(wanted, list):
        return len(saved) == len(wanted) and all(map(_is_same, saved, wanted))
    if isinstance(saved, dict) and isinstance(wanted, dict):
        return saved.keys() == wanted.keys() and all(_is_same(saved[k], wanted[k]) for k in saved)
    return bool(saved == wanted)


def part_path(folder: Path, index: int, file_format: str) -> Path:
    """Return where a part is written."""
    return folder / f"part-{index:05d}.{file_format}"


def write_labels(folder: Path, labels: pd.DataFrame, file_format: str) -> None:
    """Keep the table's other columns beside the parts, for readers who have only the folder."""
    if len(labels.columns):
        text = (
            labels.map(inert).rename(columns=inert).to_csv(index_label="row", lineterminator="\n")
        )
        write_atomically(_beside_parts(folder, "labels.csv", file_format), text)


def damaged(part: Path) -> check.InputError:
    """Return the error for a part that is not whole."""
    return check.InputError(f"{str(part)!r} is damaged; delete it, and run the sweep again")
