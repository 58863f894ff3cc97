"""Writing tables as an xlsx workbook, with number formats and widths that make it readable."""

import io
import math
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

from roughpricer._checks import InputError

_MOST_ROWS = 1_048_575  # Excel's limit, less the header
_WIDEST_COLUMN = 48  # characters
#: Columns whose names have these endings are shown as percentages.
_IN_PERCENT = ("_vol", "_shift", "vol_error", "vol_bias")


def workbook_of(
    tables: Mapping[str, dict[str, list[Any]]], facts: Mapping[str, Any], units: Mapping[str, str]
) -> bytes:
    """Return a sheet for each table, and one more with the facts and the units."""
    import xlsxwriter

    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"in_memory": True}) as workbook:
        heading = workbook.add_format(
            {"bold": True, "bg_color": "#DDE6F0", "bottom": 1, "align": "center"}
        )
        text = workbook.add_format({"indent": 1})
        style = cache(lambda code: workbook.add_format({"num_format": code}))
        for name, columns in tables.items():
            sheet = workbook.add_worksheet(name)
            is_of_trades = "status" in columns and "id" in columns
            count = len(next(iter(columns.values())))
            if count > _MOST_ROWS:
                raise InputError(
                    f"{count:,} rows are more than a sheet holds; write .csv or .parquet"
                )
            for column, (title, values) in enumerate(columns.items()):
                code, width = _number_format(title, values)
                sheet.set_column(
                    column, column, min(max(width, len(title) + 3) + 3, _WIDEST_COLUMN)
                )
                sheet.write_string(0, column, title, heading)
                if title in units and is_of_trades:
                    sheet.write_comment(0, column, units[title])
                for line, value in enumerate(values, 1):
                    _write(
                        sheet, line, column, value, text if isinstance(value, str) else style(code)
                    )
            sheet.freeze_panes(1, 1)
            sheet.autofilter(0, 0, count, len(columns) - 1)
            sheet.set_landscape()
            sheet.repeat_columns(0)
        about = workbook.add_worksheet("about")
        for line, row in enumerate(_flattened({**facts, "units": units})):
            for column, value in enumerate(row):
                _write(about, line, column, value, None)
        about.autofit()
    return file.getvalue()


def _number_format(title: str, values: list[Any]) -> tuple[str, int]:
    """Return a format that shows a column's typical number to four digits, and the width needed."""
    sizes = sorted(abs(v) for v in values if isinstance(v, int | float) and math.isfinite(v) and v)
    width = max((len(value) for value in values if isinstance(value, str)), default=0)
    if title.endswith(_IN_PERCENT):
        return "0.00%" if not sizes or sizes[-1] > 0.01 else "0.000%", max(width, 8)
    if all(size % 1 == 0 for size in sizes):
        places = 0
    else:
        places = min(max(3 - math.floor(math.log10(sizes[len(sizes) // 4])), 0), 8)
    code = f"#,##0.{'0' * places}" if places else "#,##0"
    return f"{code};[Red]-{code}", max(width, len(f"{-max(sizes, default=0):,.{places}f}") + 1)


def _flattened(facts: Mapping[str, Any], prefix: str = "") -> Iterator[list[Any]]:
    """Yield a row for each fact of a nested mapping: its dotted name, and then its values."""
    for name, value in facts.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield [prefix + name, *(value if isinstance(value, list | tuple) else [value])]


def is_gap(value: Any) -> bool:
    """Return whether a value is None or NaN, and so is written as an empty cell."""
    return value is None or (isinstance(value, float) and math.isnan(value))


def _write(sheet: Any, line: int, column: int, value: Any, style: Any) -> None:
    if isinstance(value, bool):
        sheet.write_boolean(line, column, value)
    # A spreadsheet would round a long integer, such as a seed.
    elif (isinstance(value, float) and math.isfinite(value)) or (
        isinstance(value, int) and abs(value) < 10**15
    ):
        sheet.write_number(line, column, value, style)
    elif not (is_gap(value) or value == ""):
        sheet.write_string(line, column, str(value), style)  # so that "=" starts no formula
