"""Writing files so that a reader sees the old content or the new, never a part."""

import os
import secrets
from pathlib import Path

from roughpricer._checks import InputError, shown

PathLike = str | os.PathLike[str]
UNFINISHED = ".unfinished"


def writable(path: PathLike) -> Path:
    """Return `path`, if a file can be written there. Checked first, so that no work is lost."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"cannot write {shown(str(path))}: it is a folder; name a file")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {shown(str(path))}: its folder does not exist; create it")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise InputError(f"cannot write {shown(str(path))}: permission denied; choose another place")
    return target


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Write beside the target, then rename."""
    target = writable(path)
    data = content.encode() if isinstance(content, str) else content
    if target.exists() and not target.is_file():  # a pipe or a device must not be replaced
        target.write_bytes(data)
        return
    target = target.resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}{UNFINISHED}")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
