"""From a file or a DataFrame to rows of cells. All decoding happens here."""

import codecs
import csv
import io
import numbers
import os
import re
import unicodedata
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from itertools import islice
from typing import Any

import pandas as pd

from roughpricer._checks import InputError, InputTypeError, shown

#: A number where the source stores one as such, else trimmed text; "" if it is empty.
Cell = str | float

MAX_BYTES = 100 * 10**6
MAX_UNPACKED_BYTES = 300 * 10**6
MAX_ROWS = 1_000_000
MAX_CELLS = 20_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
_REMEDY = "keep one underlying and one date in a file"


@dataclass(frozen=True)
class Sheet:
    """The rows that are not empty, and the line that each came from."""

    name: str
    rows: list[list[Cell]]
    lines: list[int]
    #: Whether 1.234 has a decimal point unless the sheet shows otherwise.
    prefers_point: bool = True


def read_sheets(source: Any) -> list[Sheet]:
    """Return a workbook's visible sheets, or the one table of any other source."""
    if isinstance(source, pd.DataFrame):
        return [_from_frame(source)]
    content = _content(source)
    if isinstance(content, bytes) and content.startswith((b"PK\x03\x04", _OLD_EXCEL)):
        return _from_workbook(content)
    return [_from_text(content if isinstance(content, str) else _decoded(content))]


def _content(source: Any) -> str | bytes:
    content: str | bytes
    if hasattr(source, "read"):
        try:
            content = source.read(MAX_BYTES + 1)
        except UnicodeError as error:
            raise InputError(
                f"the open file cannot be decoded ({error}); open it with 'rb', or pass its path"
            ) from error
    elif isinstance(source, str | os.PathLike):
        try:
            with open(source, "rb") as file:
                _limit("bytes", os.fstat(file.fileno()).st_size, MAX_BYTES)
                content = file.read(MAX_BYTES + 1)
        except FileNotFoundError as error:
            raise _MissingFileError(f"cannot read {shown(str(source))}: no such file") from error
        except OSError as error:
            raise InputError(f"cannot read {shown(str(source))}: {error.strerror}") from error
    else:
        raise InputTypeError(f"expected a path, an open file or a DataFrame, got {shown(source)}")
    _limit("bytes", len(content), MAX_BYTES)
    return content


class _MissingFileError(InputError, FileNotFoundError):
    pass


def _limit(what: str, size: int, most: int) -> None:
    if size > most:
        raise InputError(
            f"the table has {size:,} {what} or more, over the limit of {most:,}; {_REMEDY}"
        )


def _decoded(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    start = data[:2_000]
    for encoding, high in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high.count(0) > 0.6 * len(high):
            return data.decode(encoding, "replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # All that we interpret is ASCII, which every Windows code page shares.
        return data.decode("cp1252", "replace")


def _from_text(text: str) -> Sheet:
    if "\0" in text.rstrip("\0"):
        raise InputError("the file is not text or xlsx; unpack it, or save it as CSV")
    text = text.rstrip("\0\x1a").lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    _limit("rows", text.count("\n"), MAX_ROWS)
    delimiter = _delimiter(text)
    _limit("cells", text.count(delimiter) if delimiter != " " else 0, MAX_CELLS)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        return _sheet(
            "", ((reader.line_num, row) for row in reader), prefers_point=delimiter != ";"
        )
    except csv.Error as error:
        raise InputError(
            f"line {reader.line_num} cannot be split into cells ({error}); "
            "look for an unclosed quote"
        ) from error


def _delimiter(text: str) -> str:
    """Choose the delimiter that cuts the most lines into the same number of cells."""
    if declared := re.match(r'"?sep=([^\n"])"?\n', text, re.IGNORECASE):
        return declared[1]
    lines = list(islice((line for line in text[:200_000].split("\n") if line.strip()), 300))

    def regularity(delimiter: str) -> int:
        widths = Counter(re.sub(r'"[^"]*"', "", line).count(delimiter) for line in lines)
        return max((count for width, count in widths.items() if width), default=0)

    # Commas also stand in numbers, so the others win when they are nearly as regular.
    scores = {d: regularity(d) * (1 if d == "," else 1.5) for d in "\t;|,"}
    best = max(scores, key=lambda delimiter: scores[delimiter])
    return best if scores[best] > 0.3 * len(lines) else " "


def _cell(value: Any) -> Cell:
    if isinstance(value, str):
        text = (
            value if value.isascii() else unicodedata.normalize("NFKC", value.translate(_INVISIBLE))
        )
        return text[2:-1] if text[:2] == '="' else text.strip()  # Excel's way to keep text as text
    if pd.isna(value) is True:
        return ""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return float(value)
    return value.isoformat() if isinstance(value, date) else str(value)


def _sheet(
    name: str, rows: Iterable[tuple[int, Iterable[Any]]], *, prefers_point: bool = True
) -> Sheet:
    sheet, cells = Sheet(name, [], [], prefers_point), 0
    for line, values in rows:
        row = [_cell(value) for value in values]
        cells += len(row)
        _limit("cells", cells, MAX_CELLS)
        while row and row[-1] == "":
            row.pop()
        if row:
            sheet.rows.append(row)
            sheet.lines.append(line)
    return sheet


def _from_frame(frame: pd.DataFrame) -> Sheet:
    _limit("rows", len(frame), MAX_ROWS)
    _limit("cells", frame.size, MAX_CELLS)
    # An index of tenors, dates or strikes is data. Row numbers are not.
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    header = [
        " ".join(map(str, name)) if isinstance(name, tuple) else name for name in frame.columns
    ]
    return _sheet("", enumerate([header, *frame.itertuples(index=False, name=None)], 1))


def _from_workbook(data: bytes) -> list[Sheet]:
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    if data.startswith(_OLD_EXCEL):
        raise InputError(
            "the workbook is an old .xls or has a password; save it as plain xlsx or CSV"
        )
    try:
        _check_workbook_size(data)
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = [s.name for s in workbook.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        tables = (
            workbook.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names
        )
        return [_sheet(name, enumerate(rows, 1)) for name, rows in zip(names, tables, strict=True)]
    except (CalamineError, zipfile.BadZipFile, zlib.error, RuntimeError) as error:
        raise InputError(
            f"the file is not a readable workbook ({shown(str(error))}); "
            "save it again as xlsx or CSV"
        ) from error


def _check_workbook_size(data: bytes) -> None:
    """Bound the unpacked size, and each sheet's rectangle: the reader fills it in whole."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _limit(
            "unpacked bytes", sum(item.file_size for item in archive.infolist()), MAX_UNPACKED_BYTES
        )
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                "the file is an archive but not xlsx; unpack it, or save it as xlsx or CSV"
            )
        cells = 0
        for name in (name for name in archive.namelist() if "sheet" in name.lower()):
            rows, columns = 0, 0
            for letters, row in _references(archive.read(name)):
                rows = max(rows, int(row))
                columns = max(columns, sum((c % 32) * 26**at for at, c in enumerate(letters[::-1])))
            cells += rows * columns
            _limit("rows", rows, MAX_ROWS)
            _limit("cells", cells, MAX_CELLS)


def _references(xml: bytes) -> Iterable[tuple[bytes, bytes]]:
    """Yield the column letters and the row of each cell that has content."""
    for match in re.finditer(rb"""\sr=["']([A-Za-z]{1,7})(\d{1,12})["'][^<>]*(?<!/)>""", xml):
        yield match[1], match[2]
