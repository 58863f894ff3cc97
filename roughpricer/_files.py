"""Safe file handling: atomic writes, strict and bounded JSON, and clear errors for locked files."""

import datetime
import json
import math
import os
import secrets
from contextlib import suppress
from pathlib import Path
from typing import Any

from roughpricer._checks import InputError, shown, warn

PathLike = str | os.PathLike[str]
#: The ending of a file that is still being written.
UNFINISHED = ".unfinished"
#: The deepest nesting of JSON that is read, which is well within Python's limit on recursion.
MAX_DEPTH = 32
#: Excel puts this before a workbook's name, for a small file that says who has it open.
EXCEL_LOCK = "~$"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _plain(value: Any) -> Any:
    """Return a value in JSON's types: arrays as lists, dates as text, NaN and infinity as None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(document: dict[str, Any]) -> str:
    """Return strict JSON with a line for each top-level key. Arrays are lists, and NaN is null."""
    lines = (f"  {json.dumps(key)}: {json.dumps(_plain(value))}" for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def parsed_json(content: str | bytes, most_values: int, most_containers: int) -> Any:
    """Parse JSON, unless its objects would take too much memory or are nested too deeply."""
    marks = (",", "[", "{") if isinstance(content, str) else (b",", b"[", b"{")
    values, lists, objects = map(content.count, marks)  # type: ignore[arg-type]
    for what, count, most in (
        ("values", values, most_values),
        ("lists and objects", lists + objects, most_containers),
    ):
        if count > most:
            raise InputError(f"it has {count:,} {what}, over the limit of {most:,}")
    try:
        return json.loads(content)
    except RecursionError as error:
        raise InputError(f"it is nested beyond the limit of {MAX_DEPTH} levels") from error


def inert(value: Any) -> Any:
    """Return a cell of a CSV file, marked as text if a spreadsheet would run it as a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value


class DeniedError(InputError, PermissionError):
    """The system will not open or replace a file. On Windows, that is how it says "in use"."""

    @classmethod
    def of(cls, action: str, path: PathLike) -> "DeniedError":
        """Return the error for reading or writing this file."""
        cause = (
            "it is open in Excel; close it there"
            if _is_open_in_excel(path)
            else "permission denied; if it is open in Excel or another program, close it there"
        )
        return cls(f"cannot {action} {shown(str(path))}: {cause}, or use another file")


def _is_open_in_excel(path: PathLike) -> bool:
    folder, name = os.path.split(path)
    return os.path.exists(os.path.join(folder, EXCEL_LOCK + name))


def writable(path: PathLike) -> Path:
    """Return `path`, if a file can be written there. Checked first, so that no work is lost."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"cannot write {shown(str(path))}: it is a folder; name a file")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {shown(str(path))}: its folder does not exist; create it")
    # A file is replaced, which needs its folder too. A pipe or a device is written to.
    needed = [target] if target.exists() else []
    if target.is_file() or not target.exists():
        needed.append(target.resolve().parent)
    if not all(os.access(place, os.W_OK) for place in needed):
        raise InputError(
            f"cannot write {shown(str(path))}: permission denied; choose another place"
        )
    if target.is_file():
        try:
            target.open("ab").close()  # only this shows that another program holds it
        except PermissionError as error:
            raise DeniedError.of("write", path) from error
    return target


def _copy_permissions(source: Path, target: Path) -> None:
    old = source.stat()
    for owner in (-1, old.st_uid):  # only the group may be ours to set
        with suppress(OSError, AttributeError):
            os.chown(target, owner, old.st_gid)
    with suppress(OSError):  # some shared drives have no modes
        target.chmod(old.st_mode & 0o777)


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Write a file by renaming a draft, so that a reader sees the old content or all the new."""
    target = writable(path)
    data = content.encode() if isinstance(content, str) else content
    if target.exists() and not target.is_file():  # a pipe or a device must not be replaced
        target.write_bytes(data)
        return
    target = target.resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}{UNFINISHED}")
    try:
        with draft.open("wb") as file:
            if target.exists():
                _copy_permissions(target, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except PermissionError as error:
        raise DeniedError.of("write", path) from error
    finally:
        draft.unlink(missing_ok=True)
    if _is_open_in_excel(target):  # outside Windows, that does not stop a write
        warn(
            f"{shown(str(path))} was written, but is open in Excel, which still shows the old one; "
            "close it there without saving"
        )
