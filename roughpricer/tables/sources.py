"""Reading a path, an open file or a DataFrame into sheets, whose format the content shows."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import pandas as pd

from roughpricer._checks import InputError, InputTypeError, shown
from roughpricer._files import EXCEL_LOCK, DeniedError
from roughpricer.tables import sheets, workbooks
from roughpricer.tables.nested import from_json
from roughpricer.tables.sheets import LimitError, Sheet, from_frame, limit
from roughpricer.tables.text import decoded, from_text
from roughpricer.tables.writing import NO_PARQUET

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_JSON_START = re.compile(r"""\s*(?:\{\s*["}]|\[\s*[\[{\]])""")
#: Layers of compression: two allow a zip of gzip files, and stop an archive that holds itself.
_MOST_PACKINGS = 2
_MOST_MEMBERS = 2_000


def read_sheets(source: Any) -> list[Sheet]:
    """Return a workbook's visible sheets, an archive's files, or the one table of anything else."""
    if isinstance(source, pd.DataFrame):
        return [from_frame(source)]
    return _Unpacker().sheets(_content(source), 0)


def _content(source: Any) -> str | bytes:
    """Return all that a path or an open file holds, if it is within the limit on bytes."""
    content: str | bytes
    if hasattr(source, "read"):
        try:
            content = source.read(sheets.MAX_BYTES + 1)
        except UnicodeError as error:
            raise InputError(
                f"the open file cannot be decoded ({error}); open it with 'rb', or pass its path"
            ) from error
    elif isinstance(source, str | os.PathLike):
        _refuse_excel_lock(Path(source))
        try:
            with open(source, "rb") as file:
                limit("bytes", os.fstat(file.fileno()).st_size, sheets.MAX_BYTES)
                content = file.read(sheets.MAX_BYTES + 1)
        except FileNotFoundError as error:
            raise _MissingFileError(f"cannot read {shown(str(source))}: no such file") from error
        except OSError as error:
            if isinstance(error, PermissionError) and not os.path.isdir(source):
                raise DeniedError.of("read", source) from error
            raise InputError(f"cannot read {shown(str(source))}: {error.strerror}") from error
    else:
        raise InputTypeError(f"expected a path, an open file or a DataFrame, got {shown(source)}")
    limit("bytes", len(content), sheets.MAX_BYTES)
    return content


def _refuse_excel_lock(path: Path) -> None:
    if path.name.startswith(EXCEL_LOCK) and path.suffix.lower().startswith(".xls"):
        raise InputError(
            f"{shown(path.name)} holds no table: it is the lock file of a workbook that is open in "
            f"Excel; name the workbook, {shown(path.name.removeprefix(EXCEL_LOCK))}"
        )


class _MissingFileError(InputError, FileNotFoundError):
    pass


class _Unpacker:
    """A reader of one file, which counts all the files packed in it against one set of limits."""

    def __init__(self) -> None:
        self._unpacked_bytes = 0
        self._cells = 0

    def sheets(self, content: str | bytes, packings: int) -> list[Sheet]:
        """Return the sheets in some content, which lay inside `packings` layers of compression."""
        if isinstance(content, bytes):
            module = next((m for mark, m in _COMPRESSED.items() if content.startswith(mark)), None)
            if module or content.startswith(b"PK\x03\x04"):
                return self._unpacked_sheets(content, module, packings)
            if content.startswith(_OLD_EXCEL):
                raise InputError(
                    "the workbook is an old .xls or has a password; save it as plain xlsx or CSV"
                )
            if content.startswith(b"PAR1"):
                return self._counted([_from_parquet(content)])
        text = (content if isinstance(content, str) else decoded(content)).lstrip("\ufeff")
        return self._counted(
            [from_json(text) if _JSON_START.match(text[:10_000]) else from_text(text)]
        )

    def _counted(self, found: list[Sheet]) -> list[Sheet]:
        self._cells += sum(len(row) for sheet in found for row in sheet.rows)
        limit("cells", self._cells, sheets.MAX_CELLS)
        return found

    def _read(self, file: Any) -> bytes:
        with file:
            content: bytes = file.read(max(sheets.MAX_BYTES - self._unpacked_bytes, 0) + 1)
        self._unpacked_bytes += len(content)
        limit("unpacked bytes", self._unpacked_bytes, sheets.MAX_BYTES)
        return content

    def _unpacked_sheets(self, content: bytes, module: Any, packings: int) -> list[Sheet]:
        """Return the sheets in a file that `module` decompresses, or with None in a zip or xlsx."""
        try:
            if module:
                limit("layers of packing", packings + 1, _MOST_PACKINGS)
                return self.sheets(self._read(module.open(io.BytesIO(content))), packings + 1)
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                sizes = [member.file_size for member in archive.infolist()]
                limit("files", len(sizes), 10 * _MOST_MEMBERS)
                limit(
                    "unpacked bytes", self._unpacked_bytes + sum(sizes), sheets.MAX_WORKBOOK_BYTES
                )
                if workbooks.INDEX in archive.namelist():
                    self._unpacked_bytes += sum(sizes)
                    return self._counted(workbooks.from_workbook(content, archive))
                limit("layers of packing", packings + 1, _MOST_PACKINGS)
                return self._members(archive, packings + 1)
        except (
            zipfile.BadZipFile,
            zlib.error,
            lzma.LZMAError,
            OSError,
            EOFError,
            RuntimeError,
        ) as error:
            raise InputError(
                f"the file is not a readable workbook or archive ({shown(str(error))}); download "
                "it again, or save it as CSV"
            ) from error

    def _members(self, archive: zipfile.ZipFile, packings: int) -> list[Sheet]:
        """Return the sheets of an archive's files. A bad file among several is an empty sheet."""
        paths = [PurePosixPath(member.filename) for member in archive.infolist()]
        if any(path.name in ("content.xml", "[Content_Types].xml") for path in paths):
            raise InputError("the file is an office document but not xlsx; save it as xlsx or CSV")
        members = [
            (path, member)
            for path, member in zip(paths, archive.infolist(), strict=True)
            if not (member.is_dir() or path.name.startswith(".") or "__MACOSX" in path.parts)
        ]
        limit("files", len(members), _MOST_MEMBERS)
        found = []
        for path, member in members:
            try:
                inside = self.sheets(self._read(archive.open(member)), packings)
            except InputError as error:
                if isinstance(error, LimitError) or len(members) == 1:
                    raise
                inside = [Sheet("", [], [], fault=str(error))]
            folder = path.parent.name
            found += [
                replace(sheet, name=sheet.name or path.stem, folder=folder) for sheet in inside
            ]
        return found


def _from_parquet(content: bytes) -> Sheet:
    try:
        import pyarrow as pa
        from pyarrow import parquet
    except ImportError as error:
        raise InputError(NO_PARQUET) from error
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        sizes = file.metadata
        groups = [sizes.row_group(index) for index in range(sizes.num_row_groups)]
        limit("rows", sum(group.num_rows for group in groups), sheets.MAX_ROWS)
        limit(
            "cells",
            sum(g.column(index).num_values for g in groups for index in range(g.num_columns)),
            sheets.MAX_CELLS,
        )
        limit(
            "unpacked bytes",
            sum(group.total_byte_size for group in groups),
            sheets.MAX_WORKBOOK_BYTES,
        )
        # As dictionaries, cells that share a text go on sharing it.
        flat = [field.name for field in file.schema_arrow if not pa.types.is_nested(field.type)]
        table = parquet.ParquetFile(io.BytesIO(content), read_dictionary=flat).read(
            flat, use_threads=False
        )
        return from_frame(table.to_pandas(use_threads=False))
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"the file is not readable Parquet ({shown(str(error))}); write it again"
        ) from error
