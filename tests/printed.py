"""Compare what an example prints with what its page shows.

Words must be the same. A number may differ by four of the standard errors that its line states.
Another processor may choose other sizes for a run, and that is under three standard errors of the
difference between two runs. Otherwise a number may differ by 2 in its last digit, or by the
tolerance in a comment such as ``<!-- within 0.01 -->`` above the block. A line of ``...`` stands
for any lines.
"""

import re

NUMBER = re.compile(r"(?<![\w.-])[-+]?\d(?:\d|,(?=\d{3}))*(?:\.\d*)?(?:e[-+]?\d+)?%?(?![\w-])")
#: What depends on the machine: the sizes, the backend and the time of a run.
OF_THE_RUN = re.compile(r"[\d,]+ paths (?:of|and) [\d,]+ steps|on \w+ in [\d.]+ s")


def value(text):
    return float(text.replace(",", "").rstrip("%"))


def last_digit(text):
    """Return the unit of a number's last digit, or 0 for a whole number, which is a count."""
    digits, _, exponent = text.rstrip("%").partition("e")
    if "." not in digits and not exponent:
        return 1.0 if text.endswith("%") else 0.0
    return 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))


def stated_errors(line, heading):
    """Return the errors in a line: as in "error=0.01", or under a table's heading of errors."""
    errors = re.findall(rf"\berror[= ]({NUMBER.pattern})", line)
    ends = {found.end() for found in re.finditer(r"\b(?:price_|vol_)?error\b", heading)}
    return errors + [found[0] for found in NUMBER.finditer(line) if found.end() in ends]


def same_line(shown, printed, heading, within):
    errors = stated_errors(shown, heading)
    shown, printed = (OF_THE_RUN.sub("<run>", line) for line in (shown, printed))
    words = ["".join(NUMBER.sub("#", line).split()) for line in (shown, printed)]
    if words[0] != words[1]:
        return False
    for expected, found in zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True):
        in_same_unit = [error for error in errors if error.endswith("%") == expected.endswith("%")]
        noise = 4 * max(map(value, in_same_unit), default=0)
        allowed = max(2 * last_digit(expected), within, noise)
        if abs(value(expected) - value(found)) > 1.001 * allowed:
            return False
    return True


def first_difference(shown, printed, within=0.0):
    """Return the first line of the page that the output does not bear out, or None."""
    remaining = [line for line in printed.splitlines() if line.strip()]
    heading = ""
    may_skip = False
    for line in shown.splitlines():
        if line.strip() == "...":
            may_skip = True
            heading = ""
        elif not line.strip():
            heading = ""
        else:
            places = range(len(remaining) if may_skip else min(len(remaining), 1))
            matches = (at for at in places if same_line(line, remaining[at], heading, within))
            if (place := next(matches, None)) is None:
                return line
            del remaining[: place + 1]
            may_skip = False
            heading = heading or ("" if NUMBER.search(line) else line)
    return None if may_skip or not remaining else f"<nothing, where it prints {remaining[0]!r}>"
