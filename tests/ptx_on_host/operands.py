"""The names that a PTX function can see, and the C that reads and writes them.

Local, constant and parameter addresses are the host's own. Shared ones must fit in 32 bits, so they
are offsets into the block's memory.
"""

import re
from collections import ChainMap

from tests.ptx_on_host.parsing import BITS, NAME, UnknownPtxError, literal_bits

_SPECIAL_REGISTERS = {
    **{f"%tid.{axis}": f"thread->index.{axis}" for axis in "xyz"},
    **{f"%ntid.{axis}": f"thread->block->size.{axis}" for axis in "xyz"},
    **{f"%ctaid.{axis}": f"thread->block->index.{axis}" for axis in "xyz"},
    **{f"%nctaid.{axis}": f"thread->block->grid.{axis}" for axis in "xyz"},
    "%laneid": "thread->lane",
    "%lanemask_eq": "(1u << thread->lane)",
    "%lanemask_lt": "((1u << thread->lane) - 1)",
    "%lanemask_le": "((2u << thread->lane) - 1)",
    "%lanemask_gt": "(-(2u << thread->lane))",
    "%lanemask_ge": "(-(1u << thread->lane))",
    "WARP_SZ": "32",
}


def c_name(name):
    """Return an identifier that no other name, and no word of C, can have."""
    return "ptx_" + name.replace("%", "$$")


def is_float(kind):
    return kind.startswith("f")


def _reinterpreted(value, kind, wanted):
    """Return the C that takes a value's bits as another type."""
    if kind == wanted:
        return value
    if is_float(kind):
        value = f"bits_of_{kind}({value})"
    return f"{wanted}_of_bits({value})" if is_float(wanted) else f"(({wanted}){value})"


class Scope:
    """Registers with their types, and variables with the C for their addresses."""

    def __init__(self, addresses):
        self._registers = ChainMap()
        self.addresses = ChainMap({}, addresses)
        #: The functions that have been called so far.
        self.callees = []
        #: Registers that cannot be subnormal here. Flushing them again would double the run time.
        self.already_flushed = set()

    def enter(self):
        self._registers = self._registers.new_child()
        self.addresses = self.addresses.new_child()

    def leave(self):
        self._registers = self._registers.parents
        self.addresses = self.addresses.parents

    def declare_registers(self, statement):
        found = re.fullmatch(r"\.reg ?\.(\w+) (.+)", statement)
        if not found or found[1] not in BITS:
            raise UnknownPtxError("unknown type of register")
        names = []
        for declared in found[2].split(","):
            stem, _, count = declared.strip(" >").partition("<")
            names += [f"{stem}{number}" for number in range(int(count))] if count else [stem]
        self._registers.update(dict.fromkeys(names, found[1]))
        return f"{found[1]} {', '.join(map(c_name, names))};"

    def read(self, operand, kind):
        """Return the C for an operand's value, as a type."""
        if operand in self._registers:
            return _reinterpreted(c_name(operand), self._registers[operand], kind)
        if operand.startswith("!"):
            return f"(!{self.read(operand[1:], kind)})"
        if (bits := literal_bits(operand)) is not None:
            if is_float(kind) and operand[:2].lower() != {"f32": "0f", "f64": "0d"}[kind]:
                raise UnknownPtxError(f"{operand} is not written as an {kind}")
            return _reinterpreted(f"{bits:#x}ull", "b64", kind)
        if operand in _SPECIAL_REGISTERS:
            return f"(({kind}){_SPECIAL_REGISTERS[operand]})"
        if operand in self.addresses:
            return f"(({kind}){self.addresses[operand]})"
        if found := re.fullmatch(rf"({NAME}) ?\+ ?(-?\d+)", operand):
            return f"(({kind})({self.read(found[1], kind)} + {found[2]}))"
        raise UnknownPtxError(f"unknown operand {operand}")

    def write(self, register, kind, value):
        """Return the C that sets a register. A wider one gets the sign of a signed type."""
        if register == "_":
            return ""
        if register not in self._registers:
            raise UnknownPtxError(f"unknown register {register}")
        self.already_flushed.discard(register)
        stored = _reinterpreted(f"(({kind})({value}))", kind, self._registers[register])
        return f"{c_name(register)} = {stored};"

    def address(self, operand, is_shared):
        """Return the C for the host's address of an operand such as [%rd1+8]."""
        if not re.fullmatch(r"\[.+\]", operand):
            raise UnknownPtxError(f"unknown address {operand}")
        inside = operand[1:-1].strip()
        if is_shared:
            return f"shared_address(thread, {self.read(inside, 'u32')})"
        return self.read(inside, "u64")
