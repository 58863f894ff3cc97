"""Turns one kernel of a PTX module, with the functions that it calls, into a unit of C."""

import re
from typing import NamedTuple

from tests.ptx_on_host.instructions import translate_instruction
from tests.ptx_on_host.operands import Scope, c_name
from tests.ptx_on_host.parsing import NAME, UnknownPtxError, parse_variable, split_list

#: These come from the driver, and machine.h defines them.
_BUILT_IN = ("__assertfail",)


class Layout:
    """Gives variables their offsets in one stretch of memory."""

    def __init__(self):
        self.size = 0

    def place(self, variable):
        offset = self.size + -self.size % variable.alignment
        self.size = offset + variable.size
        return offset


class Translation(NamedTuple):
    source: str
    shared_bytes: int  # without those that a launch adds


def translate(kernel, functions, variables, offsets):
    """Return the C of a kernel. `offsets` places the module's global and constant variables."""
    unit = _Unit(variables, offsets)
    definitions, waiting = {}, [kernel]
    while waiting:
        name = waiting.pop()
        if name in definitions or name in _BUILT_IN:
            continue
        if name not in functions:
            raise UnknownPtxError(f"unknown function {name}, in {kernel}")
        definitions[name], callees = unit.define(functions[name])
        waiting += callees
    shared_bytes = unit.shared.size + -unit.shared.size % 16
    arguments = "".join(f", values[{at}]" for at in range(len(functions[kernel].parameters)))
    lines = [
        f"#define DYNAMIC_SHARED {shared_bytes}",
        *(f"{_signature(functions[name])};" for name in definitions),
        *definitions.values(),
        f"void entry(Thread* thread, u8** values) {{ {c_name(kernel)}(thread{arguments}); }}",
    ]
    return Translation("\n".join(lines), shared_bytes)


def _signature(function):
    parameters = "".join(f", u8* {c_name(parameter.name)}" for parameter in function.parameters)
    return f"static void {c_name(function.name)}(Thread* thread{parameters})"


class _Unit:
    """What the functions of one kernel have in common."""

    def __init__(self, variables, offsets):
        self.shared = Layout()
        self._unplaced = {each.name: each for each in variables if each.space == "shared"}
        self._addresses = {
            name: f"(thread->block->globals + {offset})" for name, offset in offsets.items()
        }

    def define(self, function):
        """Return a function's C, and the names of those that it calls."""
        self._place_shared_variables(function)
        scope = Scope(self._addresses)
        scope.addresses.update({each.name: c_name(each.name) for each in function.parameters})
        lines = [f"{_signature(function)} {{", "u32 carry = 0;"]
        for statement in function.statements:
            try:
                lines.append(self._translated(scope, statement))
            except UnknownPtxError as error:
                raise UnknownPtxError(f"{error}, at {statement!r} in {function.name}") from None
        return "\n".join([*lines, "}"]), scope.callees

    def _place_shared_variables(self, function):
        """Give room to those of the module that a function uses, as the rest may not fit."""
        used = set(re.findall(NAME, " ".join(function.statements)))
        for name in sorted(used & self._unplaced.keys()):
            variable = self._unplaced.pop(name)
            offset = self.shared.place(variable) if variable.size else "DYNAMIC_SHARED"
            self._addresses[name] = str(offset)

    def _translated(self, scope, statement):
        if statement in ("{", "}"):
            (scope.enter if statement == "{" else scope.leave)()
            scope.already_flushed.clear()
            return statement
        if statement.endswith(":"):
            scope.already_flushed.clear()
            return f"{c_name(statement[:-1])}:;"
        if statement.startswith(".pragma"):
            return ""
        if statement.startswith(".reg"):
            return scope.declare_registers(statement)
        if statement.startswith("."):
            return self._declared(scope, parse_variable(statement))
        if table := re.fullmatch(rf"({NAME}) ?: \.branchtargets (.+)", statement):
            labels = ", ".join(f"&&{c_name(label)}" for label in split_list(table[2]))
            return f"static void* const {c_name(table[1])}[] = {{{labels}}};"
        guard, instruction = re.fullmatch(r"(?:@(\S+) )?(.+)", statement).groups()
        block = f"{{ {translate_instruction(scope, instruction)} }}"
        if not guard:
            return block
        scope.already_flushed.clear()
        return f"if ({scope.read(guard, 'pred')}) {block}"

    def _declared(self, scope, variable):
        if variable.space == "shared":
            scope.addresses[variable.name] = str(self.shared.place(variable))
            return ""
        if variable.space not in ("local", "param"):
            raise UnknownPtxError(f"a {variable.space} variable inside a function is not known")
        name = scope.addresses[variable.name] = c_name(variable.name)
        return (
            f"_Alignas({variable.alignment}) u8 {name}[{variable.size}]; "
            f"__builtin_memset({name}, POISON, sizeof {name});"
        )
