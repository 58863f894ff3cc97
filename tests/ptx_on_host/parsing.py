"""Splits a module of PTX into its variables and functions, and those into statements."""

import re
from typing import NamedTuple

NAME = r"[A-Za-z_$%][\w$]*"
BITS = {
    **{f"{kind}{bits}": bits for kind in "bus" for bits in (8, 16, 32, 64)},
    "f32": 32,
    "f64": 64,
    "pred": 8,
}

_WITHOUT_EFFECT = re.compile(r"//.*|^\s*\.(?:version|target|address_size|file|loc)\s.*", re.M)
_DECLARATION = re.compile(r"\s*([^;{=]+(?:=[^;]*)?)([;{])")
_STATEMENT = re.compile(rf"\s*(?:([{{}}]|{NAME}:(?!\s*\.branchtargets))|([^;]+);)")
_FUNCTION = re.compile(
    rf"(?:\.(?:visible|weak|extern) )?\.(?:entry|func) (?:\((?P<result>.*?)\) )?(?P<name>{NAME})"
    r" ?(?:\((?P<parameters>.*?)\))?"
    r"(?P<limits>(?: ?\.(?:maxntid|minnctapersm|maxnreg|noreturn)[\d, ]*)*)"
)
_VARIABLE = re.compile(
    r"(?:\.(?:visible|weak|extern) )?\.(?P<space>global|const|shared|local|param)"
    r"(?: \.align (?P<alignment>\d+))? \.(?P<type>\w+)(?: \.ptr(?: \.\w+)*?(?: \.align \d+)?)?"
    rf" (?P<name>{NAME})(?:\[(?P<count>\d*)\])?(?: = \{{?(?P<values>.*?)\}}?)?"
)


class UnknownPtxError(NotImplementedError):
    """The PTX has something that the translator does not know."""


class Variable(NamedTuple):
    name: str
    space: str
    type: str
    size: int  # in bytes, and 0 for the shared memory that a launch sizes
    alignment: int
    values: list[str]


class Function(NamedTuple):
    name: str
    parameters: list[Variable]  # a device function's result comes first
    statements: list[str]
    most_threads: int


def split_list(text):
    """Split at the commas that no bracket encloses."""
    return [part.strip() for part in re.findall(r"(?:\{.*?\}|\(.*?\)|[^,])+", text or "")]


def parse_variable(text):
    found = _VARIABLE.fullmatch(text)
    if not found or found["type"] not in BITS:
        raise UnknownPtxError(f"unknown declaration {text[:200]!r}")
    item_size = BITS[found["type"]] // 8
    count = 1 if found["count"] is None else int(found["count"] or 0)
    return Variable(
        found["name"],
        found["space"],
        found["type"],
        item_size * count,
        int(found["alignment"] or item_size),
        split_list(found["values"]),
    )


def literal_bits(text):
    """Return the bits of a number, or None if the text is not one."""
    if re.fullmatch(r"0[fF][0-9A-Fa-f]{8}|0[dD][0-9A-Fa-f]{16}", text):
        return int(text[2:], 16)
    if re.fullmatch(r"-?(0[xX][0-9A-Fa-f]+|0|[1-9]\d*)U?", text):
        return int(text.removesuffix("U"), 0) % 2**64
    return None


def _on_one_line(text):
    return " ".join(text.split())


def _body(text, position):
    """Return the statements up to the brace that closes a function, and the position after it."""
    statements, depth = [], 1
    while depth:
        found = _STATEMENT.match(text, position)
        if not found:
            raise UnknownPtxError(f"a function does not end, at {text[position:][:200]!r}")
        statements.append(_on_one_line(found[1] or found[2]))
        depth += {"{": 1, "}": -1}.get(statements[-1], 0)
        position = found.end()
    return statements[:-1], position


def _function(header, statements):
    found = _FUNCTION.fullmatch(header)
    if not found:
        raise UnknownPtxError(f"unknown function header {header[:200]!r}")
    declared = [*split_list(found["result"]), *split_list(found["parameters"])]
    most_threads = 1_024
    if bounds := re.search(r"maxntid (\d+)(?:, (\d+))?(?:, (\d+))?", found["limits"]):
        x, y, z = map(int, bounds.groups("1"))
        most_threads = x * y * z
    parameters = [parse_variable(text) for text in declared if text]
    return Function(found["name"], parameters, statements, most_threads)


def parse_module(ptx):
    """Return a module's variables, and the functions that it defines, by name."""
    text = _WITHOUT_EFFECT.sub("", ptx).rstrip("\0 \t\n")
    variables, functions, position = [], {}, 0
    while position < len(text):
        found = _DECLARATION.match(text, position)
        if not found:
            raise UnknownPtxError(f"unknown declaration {text[position:][:200]!r}")
        header, position = _on_one_line(found[1]), found.end()
        if found[2] == "{":
            statements, position = _body(text, position)
            function = _function(header, statements)
            functions[function.name] = function
        elif not _FUNCTION.fullmatch(header):
            variables.append(parse_variable(header))
    return variables, functions
