"""JSON, flat or nested, as one table.

Every object in a list is a row, unless it holds such lists itself. A row inherits the plain values
of the objects around it, under headings such as ``quote/price``, and the name of its own list under
``/list``. So the rows of Yahoo's lists of calls keep their expiry, their type and the spot.
"""

from collections.abc import Iterator
from itertools import chain
from typing import Any

from roughpricer._checks import InputError
from roughpricer._files import MAX_DEPTH, parsed_json
from roughpricer.tables import sheets
from roughpricer.tables.sheets import Sheet, limit, sheet_of

#: The most lists and objects in a document. Each takes about 200 bytes once parsed.
_MOST_CONTAINERS = 3_000_000
Record = dict[str, Any]


def from_json(text: str) -> Sheet:
    """Return the table in a document, or in one document for each line."""
    try:
        lines = text.lstrip().split("\n", 2)
        if len(lines) > 1 and lines[0].rstrip().endswith("}") and lines[1].lstrip().startswith("{"):
            limit("rows", text.count("\n"), sheets.MAX_ROWS)
            text = f"[{','.join(filter(str.strip, text.splitlines()))}]"
        document = parsed_json(text, sheets.MAX_CELLS, _MOST_CONTAINERS)
    except ValueError as error:
        raise InputError(
            f"the file cannot be read as JSON ({error}); download it again, or save it as CSV"
        ) from error
    if isinstance(document, list) and document and all(map(_is_plain_list, document)):
        return sheet_of("", enumerate(document, 1))

    records = list[Record]()
    headings = dict[str, None]()
    for record in _records(document, "", {}, 0):
        records.append(record)
        headings.update(dict.fromkeys(record))
        limit("rows", len(records), sheets.MAX_ROWS)
        limit("cells", len(records) * len(headings), sheets.MAX_CELLS)
    rows = ([record.get(heading) for heading in headings] for record in records)
    return sheet_of("", enumerate(chain([list(headings)], rows)))


def _is_plain_list(value: Any) -> bool:
    return isinstance(value, list) and not any(isinstance(item, list | dict) for item in value)


def _as_rows(node: Record) -> list[Record] | None:
    """Return the rows of a table that is stored by column or by row number, as pandas can."""
    columns, data = node.get("columns"), node.get("data")
    if _is_plain_list(columns) and isinstance(data, list) and all(map(_is_plain_list, data)):
        return [dict(zip(map(str, columns or ()), row, strict=False)) for row in data]
    lists = {key: value for key, value in node.items() if value and _is_plain_list(value)}
    if len(lists) > 2 and len({len(value) for value in lists.values()}) == 1:
        return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    members = list(node.values())
    if len(members) < 3 or not all(
        isinstance(m, dict) and m.keys() == members[0].keys() for m in members
    ):
        return None
    if any(isinstance(value, list) for value in members[0].values()):
        return None
    if all(key.isdecimal() for key in members[0]):
        return [{name: column[key] for name, column in node.items()} for key in members[0]]
    return [{"name": key, **member} for key, member in node.items()]


def _plain_values(node: Record, name: str, depth: int) -> Iterator[tuple[str, str, Any]]:
    """Yield (owner's name, key, value) for an object's scalars, and for its inner objects'.

    Lists, and objects that hold rows, are skipped.
    """
    limit("levels of nesting", depth, MAX_DEPTH)
    for key, value in node.items():
        if not isinstance(value, dict | list):
            yield name, key, value
        elif isinstance(value, dict) and not isinstance(value.get("raw", ()), tuple | dict | list):
            yield name, key, value["raw"]  # Yahoo gives a number beside its formatted text
        elif isinstance(value, dict) and not _holds_rows(value, depth + 1):
            yield from _plain_values(value, key, depth + 1)


def _holds_rows(node: Any, depth: int) -> bool:
    """Return whether a node has, at any depth, a list of objects or a table stored by column."""
    limit("levels of nesting", depth, MAX_DEPTH)
    if isinstance(node, list):
        return any(isinstance(item, dict) or _holds_rows(item, depth + 1) for item in node)
    if not isinstance(node, dict):
        return False
    inner = [value for value in node.values() if isinstance(value, dict | list)]
    return bool(inner) and (
        any(_holds_rows(v, depth + 1) for v in inner) or _as_rows(node) is not None
    )


def _records(node: Any, name: str, inherited: Record, depth: int) -> Iterator[Record]:
    """Yield the rows in a node, each with the values that it inherits from the objects around."""
    limit("levels of nesting", depth, MAX_DEPTH)
    if isinstance(node, list):
        for item in node:
            if isinstance(item, dict) and not _holds_rows(item, depth):
                record: Record = {}
                for owner, key, value in _plain_values(item, "", depth):
                    # The owner's name says whose a value is, as in a call's bid beside a put's.
                    record[f"{owner}.{key}" if owner else key] = value
                yield record | inherited | {"/list": name}
            else:
                yield from _records(item, name, inherited, depth + 1)
    elif isinstance(node, dict):
        if (rows := _as_rows(node)) is not None:
            scalars = {key: v for key, v in node.items() if not isinstance(v, dict | list)}
            node = scalars | {name: rows}
        around = {f"{owner}/{key}": value for owner, key, value in _plain_values(node, name, depth)}
        for key, value in node.items():
            if isinstance(value, dict | list):
                yield from _records(value, key, inherited | around, depth + 1)
