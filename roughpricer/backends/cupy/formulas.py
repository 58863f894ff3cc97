"""Generates the C functions that averaged.cu and projected.cu call, from the schemes' array code.

So each formula is written once. A function here takes one list of `Rows` for each C pointer.
"""

from roughpricer._arrays import Array
from roughpricer.backends.cupy.emitting import device_function
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.schemes.averaged.arrays import (
    PathSums,
    linked_sums,
    path_controls,
    path_sums,
    terminal_distribution,
)
from roughpricer.schemes.averaged.plan import CellCoefficients, LinkCoefficients
from roughpricer.schemes.projected.payoff import Functions, weighted_payoff
from roughpricer.schemes.projected.plan import ROUTES, OptionConstants

#: Arrays of one row, which are one sample's numbers.
Rows = list[Array]

_SUMS = len(PathSums._fields)
_COEFFICIENTS = len(CellCoefficients._fields)
_LINK_COEFFICIENTS = len(LinkCoefficients._fields)


def _paths(sums: Rows) -> tuple[PathSums, PathSums]:
    """Split a sample's sums into those of its path and of the mirror image."""
    return PathSums(*sums[:_SUMS]), PathSums(*sums[_SUMS:])


def _cell(arrays: ArrayLibrary, coefficients: Rows, exponent: Rows, increment: Rows) -> Rows:
    of_cell = CellCoefficients(*coefficients)
    path = path_sums(arrays, of_cell, exponent[0], increment[0])
    return [*path, *path_sums(arrays, of_cell, -exponent[0], -increment[0])]


def _linked_cell(
    arrays: ArrayLibrary, coefficients: Rows, table_values: Rows, increment: Rows
) -> Rows:
    of_cell = LinkCoefficients(*coefficients)
    path = linked_sums(of_cell, table_values[:4], increment[0])
    return [*path, *linked_sums(of_cell, table_values[4:], -increment[0])]


def _controls(arrays: ArrayLibrary, sums: Rows, rho: Rows, mean_variance: Rows) -> Rows:
    pair = (path_controls(arrays, path, *rho, *mean_variance) for path in _paths(sums))
    return [(first + mirror) / 2 for first, mirror in zip(*pair, strict=True)]


def _option(arrays: ArrayLibrary, sums: Rows, rho: Rows, terms: Rows) -> Rows:
    return [
        sum(terminal_distribution(arrays, path, *rho).vanillas(*terms) for path in _paths(sums)) / 2
    ]


def _digital(arrays: ArrayLibrary, sums: Rows, rho: Rows) -> Rows:
    distributions = (terminal_distribution(arrays, path, *rho) for path in _paths(sums))
    return [sum(distribution.option(1.0, 1, digital=True) for distribution in distributions) / 2]


def averaged_formulas(dtype: str) -> str:
    """Return the averaged scheme's C functions. Each serves a path and its mirror image."""
    return "".join(
        (
            f"#define SUMS {_SUMS}\n#define COEFFICIENTS {_COEFFICIENTS}\n",
            device_function("add_cell", _cell, dtype, _COEFFICIENTS, 1, 1),
            f"#define LINK_COEFFICIENTS {_LINK_COEFFICIENTS}\n",
            device_function("add_linked_cell", _linked_cell, dtype, _LINK_COEFFICIENTS, 8, 1),
            device_function("add_controls", _controls, dtype, 2 * _SUMS, 1, 1),
            device_function("add_option", _option, dtype, 2 * _SUMS, 1, 3),
            device_function("add_digital", _digital, dtype, 2 * _SUMS, 1),
        )
    )


def _weighted_payoff(arrays: ArrayLibrary, constants: Rows, sums: Rows) -> Rows:
    return [weighted_payoff(Functions.of(arrays), OptionConstants(*constants), *sums).value]


def projected_formulas(dtype: str) -> str:
    """Return the projected scheme's C function, and macros for the layout of its constants."""
    fields = OptionConstants._fields
    return "".join(
        (
            f"#define ROUTES {ROUTES}\n#define OPTION_CONSTANTS {len(fields)}\n",
            *(
                f"#define {name.upper()} {fields.index(name)}\n"
                for name in ("own_weight", "shared")
            ),
            device_function("add_weighted_payoff", _weighted_payoff, dtype, len(fields), 4),
        )
    )
