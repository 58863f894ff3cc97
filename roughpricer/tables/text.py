"""Delimited text: its encoding, its delimiter and its cells."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice

import numpy as np

from roughpricer._checks import InputError
from roughpricer.tables import sheets
from roughpricer.tables.sheets import Sheet, limit, sheet_of

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: Commas also stand in numbers, so tabs and semicolons win when they are nearly as regular. Bars
#: also stand in symbols, so they must be at least as regular.
_PREFERENCES = {"\t": 1.5, ";": 1.5, "|": 1.001, ",": 1.0}


def decoded(data: bytes) -> str:
    """Return the text of a file in any usual encoding."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    # In UTF-16 with no byte order mark, the high byte of most characters is zero.
    start = data[:2_000]
    for encoding, high in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high.count(0) > 0.6 * len(high):
            return data.decode(encoding, "replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # All that we interpret is ASCII, which every Windows code page shares.
        return data.decode("cp1252", "replace")


def from_text(text: str) -> Sheet:
    """Split text into cells."""
    if "\0" in text.rstrip("\0"):
        raise InputError(
            "the file is not text, JSON, xlsx, Parquet or an archive of one; save it as CSV"
        )
    text = text.rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")
    limit("rows", text.count("\n"), sheets.MAX_ROWS)
    delimiter = _delimiter(text)
    limit(
        "cells", _word_count(text) if delimiter == " " else text.count(delimiter), sheets.MAX_CELLS
    )
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    rows = ((reader.line_num, row) for row in reader)
    try:
        return sheet_of("", rows, prefers_point=delimiter != ";", delimited=True)
    except csv.Error as error:
        raise InputError(
            f"line {reader.line_num} cannot be split into cells ({error}); "
            "look for an unclosed quote"
        ) from error


def _word_count(text: str) -> int:
    spaces = np.frombuffer(text.encode("ascii", "replace"), np.uint8) == ord(" ")
    return int(np.count_nonzero(spaces[1:] > spaces[:-1]))


def _delimiter(text: str) -> str:
    """Choose the delimiter that cuts the most lines into the same number of cells."""
    if declared := re.match(r'"?sep=([^\n"])"?\n', text, re.IGNORECASE):
        return declared[1]
    lines = list(islice((line for line in text[:200_000].split("\n") if line.strip()), 300))

    def regularity(delimiter: str) -> int:
        widths = Counter(re.sub(r'"[^"]*"', "", line).count(delimiter) for line in lines)
        return max((count for width, count in widths.items() if width), default=0)

    scores = {mark: regularity(mark) * preference for mark, preference in _PREFERENCES.items()}
    best = max(scores, key=lambda delimiter: scores[delimiter])
    # A file of several tables has no one width, but most lines have the delimiter after a word.
    is_common = sum(bool(re.search(rf"[^\d\s]\{best}\S", line)) for line in lines) > len(lines) / 2
    return best if scores[best] > 0.3 * len(lines) or is_common else " "
