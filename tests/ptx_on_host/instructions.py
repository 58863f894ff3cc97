"""The C for each PTX instruction. An unknown name, modifier or type is refused."""

import re
from typing import NamedTuple

from tests.ptx_on_host.operands import c_name, is_float
from tests.ptx_on_host.parsing import BITS, UnknownPtxError, literal_bits, split_list

_INTEGER = r"[bus](?:8|16|32|64)"
_FLOAT = r"f(?:32|64)"
_NUMBER = rf"(?:{_INTEGER}|{_FLOAT})"
_SPACE = r"(?:global|const|local|param|shared)"
#: One thread runs at a time, on one memory, so hints for caches and orderings change nothing.
_HINT = r"(?:nc|ca|cg|cs|lu|cv|wb|wt|volatile|weak|relaxed|acquire|release|acq_rel|cta|gpu|sys)"
_ACCESS = rf"(?:\.(?:{_SPACE}|{_HINT}))*"

_EXPONENT_OF_F32 = 0x7F800000
_ROUNDINGS = {"rz": "FE_TOWARDZERO", "rm": "FE_DOWNWARD", "rp": "FE_UPWARD"}
_TO_WHOLE = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
#: Here {f} is the suffix of C's functions for single precision.
_FLOAT_FORMULAS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "fma": "__builtin_fma{f}({0}, {1}, {2})",
    "mad": "__builtin_fma{f}({0}, {1}, {2})",
    "neg": "-{0}",
    "abs": "__builtin_fabs{f}({0})",
    "min": "least({0}, {1})",
    "max": "greatest({0}, {1})",
    "copysign": "__builtin_copysign{f}({1}, {0})",
    "rcp": "1 / {0}",
    "sqrt": "__builtin_sqrt{f}({0})",
    "rsqrt": "1 / __builtin_sqrt({0})",
    "ex2": "__builtin_exp2{f}({0})",
    "lg2": "__builtin_log2{f}({0})",
    "sin": "__builtin_sin{f}({0})",
    "cos": "__builtin_cos{f}({0})",
    "tanh": "__builtin_tanh{f}({0})",
}
_INTEGER_FORMULAS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul.lo": "{0} * {1}",
    "mul.hi": "({wide}){0} * {1} >> {bits}",
    "mad.lo": "{0} * {1} + {2}",
    "mad.hi": "(({wide}){0} * {1} >> {bits}) + {2}",
    "sad": "({0} < {1} ? {1} - {0} : {0} - {1}) + {2}",
    # A GPU gives some value where the host would stop the process.
    "div": "{1} == 0 ? -1 : {is_signed} && {1} == -1 ? -{0} : {0} / {1}",
    "rem": "{1} == 0 ? -1 : {is_signed} && {1} == -1 ? 0 : {0} % {1}",
    "neg": "-{0}",
    "abs": "{0} < 0 ? -{0} : {0}",
    "min": "{0} < {1} ? {0} : {1}",
    "max": "{0} > {1} ? {0} : {1}",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "xor": "{0} ^ {1}",
    "not": "~{0}",
    "cnot": "!{0}",
    "shl": "(u32){1} < {bits} ? {0} << {1} : 0",
    "shr": "(u32){1} < {bits} ? {0} >> {1} : -({0} < 0)",
    "shf.l.wrap": "((u64){1} << 32 | {0}) << ({2} & 31) >> 32",
    "shf.r.wrap": "((u64){1} << 32 | {0}) >> ({2} & 31)",
    "shf.l.clamp": "((u64){1} << 32 | {0}) << ({2} < 32 ? {2} : 32) >> 32",
    "shf.r.clamp": "((u64){1} << 32 | {0}) >> ({2} < 32 ? {2} : 32)",
    "popc": "__builtin_popcountll({0})",
    "clz": "{bits} - 1 - highest_bit({0})",
    "bfind": "highest_bit({0} < 0 ? ~{0} : {0})",
    "bfind.shiftamt": "shift_to_top({0} < 0 ? ~{0} : {0}, {bits})",
    "brev": "reversed_bits({0}) >> (64 - {bits})",
    "bfe": "extracted_bits({0}, {1}, {2}, {is_signed})",
    "bfi": "inserted_bits({0}, {1}, {2}, {3})",
    "prmt": "permuted_bytes({0}, {1}, {2})",
    "lop3": "looked_up_bits({0}, {1}, {2}, {3})",
}
_LOGIC = {"and": "&", "or": "|", "xor": "^"}
_ORDERED = {"eq": "==", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_UNSIGNED = {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
_OPPOSITES = {"ltu": ">=", "leu": ">", "gtu": "<=", "geu": "<"}
_COMPARISONS = {
    **{name: f"{{0}} {sign} {{1}}" for name, sign in (_ORDERED | _UNSIGNED).items()},
    **{name: f"!({{0}} {sign} {{1}})" for name, sign in _OPPOSITES.items()},
    "ne": "{0} < {1} || {0} > {1}",
    "equ": "!({0} < {1} || {0} > {1})",
    "neu": "{0} != {1}",
    "num": "!__builtin_isunordered({0}, {1})",
    "nan": "__builtin_isunordered({0}, {1})",
}
_COMPARISON = rf"(?P<test>{'|'.join(_COMPARISONS)})(?:\.(?P<logic>and|or|xor))?(?:\.ftz)?"
_CLASSES = {
    "finite": "__builtin_isfinite({0})",
    "infinite": "__builtin_isinf({0}) != 0",
    "number": "{0} == {0}",
    "notanumber": "{0} != {0}",
    "normal": "__builtin_isnormal({0}) || {0} == 0",
    "subnormal": "__builtin_fpclassify(0, 0, 0, 1, 0, {0})",
}
_ATOMICS = {
    **{name: _INTEGER_FORMULAS[name] for name in ("add", "min", "max", *_LOGIC)},
    "exch": "{1}",
    "cas": "{0} == {1} ? {2} : {0}",
    "inc": "{0} >= {1} ? 0 : {0} + 1",
    "dec": "{0} == 0 || {0} > {1} ? {1} : {0} - 1",
}
_VOTES = {
    "ballot": "ballot(thread)",
    "any": "ballot(thread) != 0",
    "all": "ballot(thread) == thread->met",
    "uni": "ballot(thread) == 0 || ballot(thread) == thread->met",
}
_BLOCK_VOTES = {
    "popc": "thread->block->votes",
    "or": "thread->block->votes != 0",
    "and": "thread->block->votes == thread->block->voters",
}

_RULES = []


class Instruction(NamedTuple):
    parts: re.Match  # the opcode, with the groups that its rule names
    modifiers: list[str]
    operands: list[str]

    def flushes(self, kind):
        """CuPy compiles with -ftz, which takes subnormal numbers in single precision as zero."""
        return kind == "f32" and "ftz" in self.modifiers

    def sources(self, scope, kind, count=None):
        return [self._read(scope, operand, kind) for operand in self.operands[1:][:count]]

    def _read(self, scope, operand, kind):
        value = scope.read(operand, kind)
        if not self.flushes(kind) or operand in scope.already_flushed:
            return value
        is_normal_number = (literal_bits(operand) or 0) & _EXPONENT_OF_F32
        return value if is_normal_number else f"flushed({value})"


def translate_instruction(scope, text):
    opcode, _, operands = text.partition(" ")
    for pattern, rule in _RULES:
        if parts := pattern.fullmatch(opcode):
            return rule(scope, Instruction(parts, opcode.split(".")[1:], split_list(operands)))
    raise UnknownPtxError(f"unknown instruction {opcode}")


def _rule(pattern):
    """Register the function that translates the opcodes which match a pattern in full."""

    def register(rule):
        _RULES.append((re.compile(pattern), rule))
        return rule

    return register


def _one_of(names):
    return "|".join(map(re.escape, names))


def _elements(operand):
    return split_list(operand.strip("{}()"))


def _widened(kind):
    return f"{'s' if kind[0] == 's' else 'u'}{2 * BITS[kind]}"


def _write_rounded(scope, instruction, kind, formula, sources):
    """Set a floating-point result, with the rounding, flushing and clamping that are asked for."""
    target, modifiers = instruction.operands[0], instruction.modifiers

    def finished(value):
        if "sat" in modifiers:
            value = f"saturated({value})"
        if not instruction.flushes(kind):
            return scope.write(target, kind, value)
        written = scope.write(target, kind, f"flushed({value})")
        scope.already_flushed.add(target)
        return written

    mode = next((_ROUNDINGS[name] for name in modifiers if name in _ROUNDINGS), None)
    if mode is None:
        return finished(formula(*sources))
    # Only volatile values keep gcc from moving the arithmetic past a change of mode.
    names = [f"source{at}" for at in range(len(sources))]
    held = "".join(f"volatile __auto_type {n} = {s}; " for n, s in zip(names, sources, strict=True))
    return (
        f"{held}fesetround({mode}); volatile {kind} result = {formula(*names)}; "
        f"fesetround(FE_TONEAREST); {finished('result')}"
    )


@_rule(
    rf"(?P<name>{_one_of(_FLOAT_FORMULAS)})(?:\.(?:r[nzmp]|approx|full|ftz|sat))*"
    rf"\.(?P<type>{_FLOAT})"
)
def _float_arithmetic(scope, instruction):
    kind, template = instruction.parts["type"], _FLOAT_FORMULAS[instruction.parts["name"]]

    def formula(*sources):
        return template.format(*sources, f="f" if kind == "f32" else "")

    return _write_rounded(scope, instruction, kind, formula, instruction.sources(scope, kind))


@_rule(rf"(?P<name>min|max)(?:\.ftz)?\.NaN\.(?P<type>{_FLOAT})")
def _extreme_that_keeps_nan(scope, instruction):
    name, kind = instruction.parts.groups()
    first, second = instruction.sources(scope, kind)
    extreme = _FLOAT_FORMULAS[name].format(first, second)
    value = f"__builtin_isunordered({first}, {second}) ? {first} + {second} : {extreme}"
    return scope.write(instruction.operands[0], kind, value)


@_rule(rf"(?P<name>{_one_of(_INTEGER_FORMULAS)})\.(?P<type>{_INTEGER})")
def _integer_arithmetic(scope, instruction):
    name, kind = instruction.parts.groups()
    sources = instruction.sources(scope, kind)
    if name in ("shl", "shr"):
        sources[1] = scope.read(instruction.operands[2], "u32")
    facts = {"bits": BITS[kind], "wide": _widened(kind), "is_signed": int(kind[0] == "s")}
    value = _INTEGER_FORMULAS[name].format(*sources, **facts)
    return scope.write(instruction.operands[0], kind, value)


@_rule(r"(?P<name>mul|mad)\.wide\.(?P<type>[us](?:16|32))")
def _wide_product(scope, instruction):
    name, kind = instruction.parts.groups()
    wide = _widened(kind)
    first, second = instruction.sources(scope, kind, 2)
    added = scope.read(instruction.operands[3], wide) if name == "mad" else "0"
    return scope.write(instruction.operands[0], wide, f"({wide}){first} * {second} + {added}")


@_rule(
    r"(?P<name>add|sub|mad)(?P<reads>c)?(?:\.(?P<half>lo|hi))?(?P<writes>\.cc)?"
    r"\.(?P<type>[us](?:32|64))"
)
def _with_carry(scope, instruction):
    parts, kind = instruction.parts, instruction.parts["type"]
    bits, unsigned = BITS[kind], f"u{BITS[kind]}"
    *factors, last = instruction.sources(scope, kind)
    first = factors[0]
    if parts["name"] == "mad":
        product = _INTEGER_FORMULAS[f"mul.{parts['half']}"]
        first = product.format(*factors, bits=bits, wide=_widened(kind))
    sign = "-" if parts["name"] == "sub" else "+"
    carried = "carry" if parts["reads"] else "0"
    total = f"u128 total = (u128)({unsigned})({first}) {sign} ({unsigned}){last} {sign} {carried};"
    carry = f"carry = total >> {bits} & 1;" if parts["writes"] else ""
    return total + carry + scope.write(instruction.operands[0], kind, "total")


@_rule(r"(?P<name>and|or|xor|not)\.pred")
def _logic(scope, instruction):
    name, sources = instruction.parts["name"], instruction.sources(scope, "pred")
    value = f"!{sources[0]}" if name == "not" else _LOGIC[name].join(sources)
    return scope.write(instruction.operands[0], "pred", value)


def _compared(scope, instruction):
    """Return the C for a comparison and for its opposite, each joined to any third operand."""
    parts = instruction.parts
    test = _COMPARISONS[parts["test"]].format(*instruction.sources(scope, parts["type"], 2))
    joined = ""
    if parts["logic"]:
        joined = _LOGIC[parts["logic"]] + scope.read(instruction.operands[3], "pred")
    return f"({test}) {joined}", f"(!({test})) {joined}"


@_rule(rf"setp\.{_COMPARISON}\.(?P<type>{_NUMBER})")
def _set_predicate(scope, instruction):
    holds, fails = _compared(scope, instruction)
    target, _, opposite = instruction.operands[0].partition("|")
    if not opposite:
        return scope.write(target, "pred", holds)
    writes = scope.write(target, "pred", holds) + scope.write(opposite, "pred", "fails")
    return f"pred fails = {fails}; {writes}"


@_rule(rf"set\.{_COMPARISON}\.(?P<result>[usf]32)\.(?P<type>{_NUMBER})")
def _set_number(scope, instruction):
    kind, (holds, _) = instruction.parts["result"], _compared(scope, instruction)
    true = 1 if is_float(kind) else -1
    return scope.write(instruction.operands[0], kind, f"({holds}) ? {true} : 0")


@_rule(rf"testp\.(?P<name>{_one_of(_CLASSES)})\.(?P<type>{_FLOAT})")
def _classify(scope, instruction):
    name, kind = instruction.parts.groups()
    test = _CLASSES[name].format(*instruction.sources(scope, kind))
    return scope.write(instruction.operands[0], "pred", test)


@_rule(rf"selp\.(?P<type>{_NUMBER})")
def _select(scope, instruction):
    kind = instruction.parts["type"]
    chosen, other = instruction.sources(scope, kind, 2)
    condition = scope.read(instruction.operands[3], "pred")
    return scope.write(instruction.operands[0], kind, f"{condition} ? {chosen} : {other}")


@_rule(rf"mov\.(?P<type>{_NUMBER}|pred)")
def _move(scope, instruction):
    kind, (target, source) = instruction.parts["type"], instruction.operands
    if "{" not in target + source:
        return scope.write(target, kind, scope.read(source, kind))
    pieces = _elements(target if "{" in target else source)
    width = BITS[kind] // len(pieces)
    if "{" in source:
        shifted = (
            f"(u64){scope.read(p, f'b{width}')} << {at * width}" for at, p in enumerate(pieces)
        )
        return scope.write(target, f"b{BITS[kind]}", " | ".join(shifted))
    whole = scope.read(source, f"b{BITS[kind]}")
    return "".join(
        scope.write(piece, f"b{width}", f"{whole} >> {at * width}")
        for at, piece in enumerate(pieces)
    )


@_rule(rf"cvt(?:\.(?:r[nzmp]i?|ftz|sat))*\.(?P<result>{_NUMBER})\.(?P<type>{_NUMBER})")
def _convert(scope, instruction):
    result, kind = instruction.parts.groups()
    (value,) = instruction.sources(scope, kind)
    for modifier in _TO_WHOLE.keys() & instruction.modifiers:
        value = f"__builtin_{_TO_WHOLE[modifier]}({value})"
    if is_float(result):
        return _write_rounded(scope, instruction, result, f"({result}){{}}".format, [value])
    bits = BITS[result]
    if is_float(kind) or "sat" in instruction.modifiers:
        lowest = f"-((s128)1 << {bits - 1})" if result[0] == "s" else "0"
        highest = f"({lowest} + ((s128)1 << {bits}) - 1)"
        from_nan = f"1ull << {bits - 1}" if 64 in (bits, BITS[kind]) else "0"
        value = f"CLAMPED({result}, {value}, {lowest}, {highest}, {from_nan})"
    return scope.write(instruction.operands[0], result, value)


@_rule(rf"cvta(?P<from_generic>\.to)?\.(?P<space>{_SPACE})\.u64")
def _convert_address(scope, instruction):
    (address,) = instruction.sources(scope, "u64")
    if instruction.parts["space"] == "shared":
        sign = "-" if instruction.parts["from_generic"] else "+"
        address += f" {sign} (u64)thread->block->shared"
    return scope.write(instruction.operands[0], "u64", address)


def _pointer(scope, instruction, operand, count=1):
    """Return the C that declares `at`, which points to the values that an instruction touches."""
    kind = instruction.parts["type"]
    address = scope.address(operand, "shared" in instruction.modifiers)
    if "param" not in instruction.modifiers:
        address = f"aligned(thread, {address}, {count * BITS[kind] // 8})"
    return f"{kind}* at = ({kind}*){address};"


@_rule(rf"ldu?{_ACCESS}(?:\.v[24])?\.(?P<type>{_NUMBER})")
def _load(scope, instruction):
    kind, (targets, address) = instruction.parts["type"], instruction.operands
    loads = [scope.write(name, kind, f"at[{at}]") for at, name in enumerate(_elements(targets))]
    return _pointer(scope, instruction, address, len(loads)) + "".join(loads)


@_rule(rf"st{_ACCESS}(?:\.v[24])?\.(?P<type>{_NUMBER})")
def _store(scope, instruction):
    kind, (address, sources) = instruction.parts["type"], instruction.operands
    stores = [f"at[{at}] = {scope.read(name, kind)};" for at, name in enumerate(_elements(sources))]
    return _pointer(scope, instruction, address, len(stores)) + "".join(stores)


@_rule(rf"(?P<form>atom|red){_ACCESS}\.(?P<name>{_one_of(_ATOMICS)}){_ACCESS}\.(?P<type>{_NUMBER})")
def _atomic(scope, instruction):
    form, name, kind = instruction.parts.groups()
    target, address, *sources = ["_"] * (form == "red") + instruction.operands
    updated = _ATOMICS[name].format("old", *(scope.read(source, kind) for source in sources))
    pointer = _pointer(scope, instruction, address)
    return f"{pointer} {kind} old = *at; *at = {updated}; {scope.write(target, kind, 'old')}"


@_rule(rf"(?:membar|fence)(?:\.(?:sc|gl|{_HINT}))+")
def _fence(scope, instruction):
    """Do nothing, as every write is seen at once."""
    return ""


def _block_barrier(scope, operands, vote):
    if len(operands) != 1:
        raise UnknownPtxError("a barrier for part of a block is not known")
    return f"thread->block->meet(thread, AT_BLOCK, {scope.read(operands[0], 'u32')}, {vote});"


def _warp_barrier(scope, mask, value):
    return f"thread->block->meet(thread, AT_WARP, {scope.read(mask, 'u32')}, {value});"


@_rule(r"(?:bar|barrier)(?:\.cta)?\.sync(?:\.aligned)?")
def _synchronise_block(scope, instruction):
    return _block_barrier(scope, instruction.operands, 0)


@_rule(r"(?:bar|barrier)(?:\.cta)?\.red\.(?P<name>popc|and|or)(?:\.aligned)?\.(?P<type>u32|pred)")
def _vote_in_block(scope, instruction):
    (name, kind), (target, *barrier, vote) = instruction.parts.groups(), instruction.operands
    meeting = _block_barrier(scope, barrier, scope.read(vote, "pred"))
    return meeting + scope.write(target, kind, _BLOCK_VOTES[name])


@_rule(r"bar\.warp\.sync")
def _synchronise_warp(scope, instruction):
    return _warp_barrier(scope, instruction.operands[0], 0)


@_rule(rf"vote\.sync\.(?P<name>{_one_of(_VOTES)})\.(?P<type>b32|pred)")
def _vote_in_warp(scope, instruction):
    (name, kind), (target, vote, mask) = instruction.parts.groups(), instruction.operands
    meeting = _warp_barrier(scope, mask, scope.read(vote, "pred"))
    return meeting + scope.write(target, kind, _VOTES[name])


@_rule(r"shfl\.sync\.(?P<mode>up|down|bfly|idx)\.b32")
def _shuffle(scope, instruction):
    value, choice, bounds = instruction.sources(scope, "b32", 3)
    target, _, in_range = instruction.operands[0].partition("|")
    mode = instruction.parts["mode"].upper()
    return (
        _warp_barrier(scope, instruction.operands[4], value)
        + f"int lane = source_lane(thread->lane, {mode}, {choice}, {bounds});"
        + scope.write(target, "b32", "thread->offers[lane < 0 ? thread->lane : lane]")
        + scope.write(in_range or "_", "pred", "lane >= 0")
    )


@_rule(r"bra(?:\.uni)?")
def _branch(scope, instruction):
    return f"goto {c_name(instruction.operands[0])};"


@_rule(r"brx\.idx(?:\.uni)?")
def _branch_by_index(scope, instruction):
    index, table = instruction.operands
    return f"goto *{c_name(table)}[{scope.read(index, 'u32')}];"


@_rule(r"call(?:\.uni)?")
def _call(scope, instruction):
    operands = instruction.operands
    callee, *prototype = (text for text in operands if not text.startswith("("))
    if prototype:
        raise UnknownPtxError("a call through a pointer is not known")
    passed = [name for text in operands if text.startswith("(") for name in _elements(text) if name]
    arguments = ["thread", *(f"(u8*){scope.read(name, 'u64')}" for name in passed)]
    scope.callees.append(callee)
    return f"{c_name(callee)}({', '.join(arguments)});"


@_rule(r"ret(?:\.uni)?")
def _return(scope, instruction):
    return "return;"


@_rule("trap")
def _trap(scope, instruction):
    return 'thread->block->fail("it ran a trap");'
