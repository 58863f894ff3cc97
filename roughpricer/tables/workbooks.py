"""Workbooks. Their reader cannot recover from a lack of memory, so they are measured first."""

import io
import re
import zipfile
from collections.abc import Callable
from pathlib import PurePosixPath
from xml.parsers import expat

from roughpricer._checks import InputError, shown
from roughpricer.tables import sheets
from roughpricer.tables.sheets import Sheet, limit, sheet_of

INDEX = "xl/workbook.xml"
_MOST_SHEETS = 2_000
_REFERENCE = re.compile(r"([A-Za-z]*)(\d*)")


def from_workbook(data: bytes, archive: zipfile.ZipFile) -> list[Sheet]:
    """Return the visible sheets. One that cannot be read, such as a chart, comes back empty."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        _check_size(archive)
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
    except (CalamineError, expat.ExpatError) as error:
        raise InputError(
            f"the file is not a readable workbook ({shown(str(error))}); save it again as xlsx or "
            "CSV"
        ) from error

    def read(name: str) -> Sheet:
        try:
            rows = workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
        except CalamineError as error:
            return Sheet(name, [], [], fault=f"it is damaged ({shown(str(error))})")
        return sheet_of(
            name, ((at, row) for at, row in enumerate(rows, 1) if row.count("") < len(row))
        )

    return [read(s.name) for s in workbook.sheets_metadata if s.visible == SheetVisibleEnum.Visible]


def _parse(
    archive: zipfile.ZipFile,
    part: str | zipfile.ZipInfo,
    on_element: Callable[[str, dict[str, str]], None],
    on_text: Callable[[str], None] | None = None,
) -> None:
    def refuse_definitions(*_: object) -> None:
        raise expat.ExpatError("it defines its own entities")

    parser = expat.ParserCreate()
    parser.buffer_text, parser.StartDoctypeDeclHandler = True, refuse_definitions
    parser.StartElementHandler = lambda name, attributes: on_element(
        name.rpartition(":")[2], attributes
    )
    parser.CharacterDataHandler = on_text
    with archive.open(part) as file:
        while chunk := file.read(2**24):
            parser.Parse(chunk)
    parser.Parse(b"", True)


def _file_name(path: str) -> str:
    return PurePosixPath(path.replace("\\", "/")).name.lower()


def _sheet_files(archive: zipfile.ZipFile) -> list[str]:
    """Return the file of each sheet. Several sheets may name one, and each is then read in full."""
    targets: dict[str, str] = {}
    keys: list[str] = []

    def note(name: str, attributes: dict[str, str]) -> None:
        if name == "Relationship":
            targets[attributes.get("Id", "")] = _file_name(attributes.get("Target", ""))
        elif name == "sheet":
            keys.extend(value for key, value in attributes.items() if key.endswith(":id"))
            limit("sheets", len(keys), _MOST_SHEETS)

    for part in archive.infolist():
        if _file_name(part.filename) in ("workbook.xml", "workbook.xml.rels"):
            _parse(archive, part, note)
    return [targets.get(key, "") for key in keys]


def _shared_lengths(archive: zipfile.ZipFile) -> list[int]:
    lengths = [0]

    def start(name: str, _: dict[str, str]) -> None:
        if name == "si":
            lengths.append(0)
            limit("texts", len(lengths), sheets.MAX_CELLS)

    def extend(text: str) -> None:
        lengths[-1] += len(text)

    for part in archive.infolist():
        if _file_name(part.filename) == "sharedstrings.xml":
            _parse(archive, part, start, extend)
    return lengths[1:]


class _Extent:
    """A sheet's rectangle, which the reader fills in whole, and the text that its cells copy."""

    def __init__(self, shared_lengths: list[int]) -> None:
        self.rows = self.columns = self.characters = self._count = self._row = self._column = 0
        self._lengths, self._shared, self._in_value = shared_lengths, False, False

    def on_element(self, name: str, attributes: dict[str, str]) -> None:
        self._in_value = name == "v"
        if name == "c":
            self._move(attributes.get("r", ""), self._row, self._column + 1)
            self._shared = attributes.get("t") == "s"
        elif name == "row":
            self._move(attributes.get("r", ""), self._row + 1, 0)
        elif name in ("v", "is", "f"):  # an empty cell with a style takes no room
            self.rows = max(self.rows, self._row)
            self.columns = max(self.columns, self._column)
            self._count += 1
            limit("cells", max(self.rows * self.columns, self._count), sheets.MAX_CELLS)

    def _move(self, reference: str, row: int, column: int) -> None:
        """Go to a cell or a row. One with no reference follows the one before."""
        letters, digits = _REFERENCE.match(reference[:24]).groups()  # type: ignore[union-attr]
        self._row = int(digits) if digits else row
        self._column = 0 if letters else column
        for letter in letters:
            self._column = 26 * self._column + ord(letter) % 32

    def on_text(self, text: str) -> None:
        if self._in_value and self._shared and text.strip():
            index = int(text) if text.strip().isdecimal() and len(text) < 20 else 0
            self.characters += self._lengths[index] if index < len(self._lengths) else 0


def _check_size(archive: zipfile.ZipFile) -> None:
    files, lengths = _sheet_files(archive), _shared_lengths(archive)
    cells = characters = unpacked = 0
    for part in archive.infolist():
        if uses := files.count(_file_name(part.filename)):
            unpacked += uses * part.file_size
            limit("unpacked bytes", unpacked, sheets.MAX_WORKBOOK_BYTES)
            extent = _Extent(lengths)
            _parse(archive, part, extent.on_element, extent.on_text)
            cells += uses * extent.rows * extent.columns
            characters += uses * extent.characters
            limit("rows", extent.rows, sheets.MAX_ROWS)
            limit("cells", cells, sheets.MAX_CELLS)
            limit("characters of text", characters, sheets.MAX_BYTES)
