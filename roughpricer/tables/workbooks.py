"""Reading xlsx workbooks with calamine.

Calamine cannot recover from a lack of memory, and reads errors such as #REF! as blanks. So a first
pass over the XML measures each sheet and collects its errors.
"""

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
#: The text of each error, by its row and column from 1.
Errors = dict[tuple[int, int], str]
_REFERENCE = re.compile(r"([A-Za-z]*)(\d*)")


def from_workbook(data: bytes, archive: zipfile.ZipFile) -> list[Sheet]:
    """Return the visible sheets. One that cannot be read, such as a chart, comes back empty."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        errors = _survey(archive)
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
    except (CalamineError, expat.ExpatError) as error:
        raise InputError(
            f"the file is not a readable workbook ({shown(str(error))}); save it again as xlsx or "
            "CSV"
        ) from error

    def read(name: str) -> Sheet:
        try:
            sheet = workbook.get_sheet_by_name(name, load_merged_cells=False)
            rows = sheet.to_python(skip_empty_area=False)
        except CalamineError as error:
            return Sheet(name, [], [], fault=f"it is damaged ({shown(str(error))})")
        for (row, column), text in errors.get(name, {}).items():  # the reader leaves them blank
            rows += ([] for _ in range(row - len(rows)))
            rows[row - 1] += [""] * (column - len(rows[row - 1]))
            rows[row - 1][column - 1] = text
        return sheet_of(
            name, ((line, row) for line, row in enumerate(rows, 1) if row.count("") < len(row))
        )

    return [read(s.name) for s in workbook.sheets_metadata if s.visible == SheetVisibleEnum.Visible]


def _parse(
    archive: zipfile.ZipFile,
    part: str | zipfile.ZipInfo,
    on_element: Callable[[str, dict[str, str]], None],
    on_text: Callable[[str], None] | None = None,
) -> None:
    """Stream one XML file of the workbook through callbacks, refusing any document type."""

    def refuse_definitions(*_: object) -> None:
        raise expat.ExpatError("it defines its own entities")

    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartDoctypeDeclHandler = refuse_definitions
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


def _sheet_files(archive: zipfile.ZipFile) -> tuple[list[tuple[str, str]], bool]:
    """Return each sheet's name and file, and whether the workbook was saved uncalculated.

    Several sheets may name one file, and each is then read in full.
    """
    targets: dict[str, str] = {}
    keys: list[tuple[str, str]] = []
    settings: dict[str, str] = {}

    def note(name: str, attributes: dict[str, str]) -> None:
        if name == "Relationship":
            targets[attributes.get("Id", "")] = _file_name(attributes.get("Target", ""))
        elif name == "sheet":
            ids = (value for key, value in attributes.items() if key.endswith(":id"))
            keys.extend((attributes.get("name", ""), key) for key in ids)
            limit("sheets", len(keys), _MOST_SHEETS)
        elif name == "calcPr":
            settings.update(attributes)

    for part in archive.infolist():
        if _file_name(part.filename) in ("workbook.xml", "workbook.xml.rels"):
            _parse(archive, part, note)
    files = [(name, targets.get(key, "")) for name, key in keys]
    return files, settings.get("fullCalcOnLoad") in ("1", "true")


def _shared_lengths(archive: zipfile.ZipFile) -> list[int]:
    """Return the length of each text in the workbook's table of shared strings."""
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
    """One sheet's size and errors, gathered from the events of its XML.

    The size is the rectangle that calamine fills in whole, and the shared text that it copies. In
    the XML, "c" is a cell, "v" its value, "f" its formula and "is" its inline text.
    """

    def __init__(self, shared_lengths: list[int], *, uncalculated: bool) -> None:
        self.rows = self.columns = 0
        self.characters = 0
        self._count = 0
        self._row = self._column = 0
        self._lengths = shared_lengths
        self._type = ""
        self._in_value = False
        # A program that cannot calculate stores 0 or nothing for each formula.
        self._placeholders = ("", "0") if uncalculated else ("",)
        self.errors: Errors = {}

    def on_element(self, name: str, attributes: dict[str, str]) -> None:
        self._in_value = name == "v"
        if name == "c":
            self._move(attributes.get("r", ""), self._row, self._column + 1)
            self._type = attributes.get("t", "")
        elif name == "row":
            self._move(attributes.get("r", ""), self._row + 1, 0)
        elif name in ("v", "is", "f"):  # an empty cell with a style takes no room
            self.rows = max(self.rows, self._row)
            self.columns = max(self.columns, self._column)
            self._count += 1
            limit("cells", max(self.rows * self.columns, self._count), sheets.MAX_CELLS)
            if name == "f" and self._row and self._column:  # an error until a value follows
                self.errors[self._row, self._column] = sheets.UNCALCULATED
            elif self._type in ("str", "inlineStr"):  # text may be empty
                self.errors.pop((self._row, self._column), None)

    def _move(self, reference: str, row: int, column: int) -> None:
        """Go to a cell or a row. One with no reference follows the one before."""
        letters, digits = _REFERENCE.match(reference[:24]).groups()  # type: ignore[union-attr]
        self._row = int(digits) if digits else row
        self._column = 0 if letters else column
        for letter in letters:
            self._column = 26 * self._column + ord(letter) % 32  # A and a are 1

    def on_text(self, text: str) -> None:
        if not self._in_value:
            return
        if self._type == "e" and text.strip() and self._row and self._column:
            self.errors[self._row, self._column] = text.strip()[:20]
        elif self.errors and text.strip() not in self._placeholders:
            self.errors.pop((self._row, self._column), None)
        if self._type == "s" and text.strip():
            index = int(text) if text.strip().isdecimal() and len(text) < 20 else 0
            self.characters += self._lengths[index] if index < len(self._lengths) else 0


def _survey(archive: zipfile.ZipFile) -> dict[str, Errors]:
    """Refuse a workbook that is too large, and return each sheet's errors."""
    files, uncalculated = _sheet_files(archive)
    lengths = _shared_lengths(archive)
    errors: dict[str, Errors] = {}
    cells = characters = unpacked = 0
    for part in archive.infolist():
        own_file = _file_name(part.filename)
        names = [name for name, file in files if file == own_file]
        if uses := len(names):
            unpacked += uses * part.file_size
            limit("unpacked bytes", unpacked, sheets.MAX_WORKBOOK_BYTES)
            extent = _Extent(lengths, uncalculated=uncalculated)
            _parse(archive, part, extent.on_element, extent.on_text)
            cells += uses * extent.rows * extent.columns
            characters += uses * extent.characters
            limit("rows", extent.rows, sheets.MAX_ROWS)
            limit("cells", cells, sheets.MAX_CELLS)
            limit("characters of text", characters, sheets.MAX_BYTES)
            errors |= dict.fromkeys(names, extent.errors)
    return errors
