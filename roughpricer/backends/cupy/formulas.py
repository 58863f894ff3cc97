"""The schemes' array code, as the C functions that averaged.cu and projected.cu call."""

from roughpricer._arrays import Array
from roughpricer.backends.cupy.tracing import device_function
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.schemes.averaged.arrays import (
    PathSums,
    law_of,
    linked_sums,
    path_controls,
    path_sums,
)
from roughpricer.schemes.averaged.plan import CellCoefficients, LinkCoefficients
from roughpricer.schemes.projected.payoff import Functions, weighted_payoff
from roughpricer.schemes.projected.plan import ROUTES, OptionConstants

_SUMS, _COEFFICIENTS = len(PathSums._fields), len(CellCoefficients._fields)
_LINKED = len(LinkCoefficients._fields)


def _rows(values: Array) -> list[Array]:
    return [values[..., at : at + 1, :] for at in range(values.shape[-2])]


def _mean(pair: Array) -> Array:
    return (pair[0, ...] + pair[1, ...]) / 2


def _cell(arrays: ArrayLibrary, coefficients: Array, exponent: Array, increment: Array) -> Array:
    sums = path_sums(arrays, CellCoefficients(*_rows(coefficients)), exponent, increment)
    return arrays.xp.concat(sums, axis=1)


def _linked_cell(arrays: ArrayLibrary, coefficients: Array, read: Array, increment: Array) -> Array:
    sums = linked_sums(arrays, LinkCoefficients(*_rows(coefficients)), _rows(read), increment)
    return arrays.xp.concat(sums, axis=1)


def _controls(arrays: ArrayLibrary, sums: Array, rho: Array, mean_variance: Array) -> Array:
    return _mean(path_controls(arrays, PathSums(*_rows(sums)), rho, mean_variance))


def _option(arrays: ArrayLibrary, sums: Array, rho: Array, terms: Array) -> Array:
    return _mean(law_of(arrays, PathSums(*_rows(sums)), rho).vanillas(*_rows(terms)))


def _digital(arrays: ArrayLibrary, sums: Array, rho: Array) -> Array:
    return _mean(law_of(arrays, PathSums(*_rows(sums)), rho).option(1.0, 1, digital=True))


def averaged_formulas(dtype: str) -> str:
    """Return the functions in one precision. Each takes a path and its mirror image."""
    one, sums = (1, 1), (2, _SUMS, 1)
    return "".join(
        (
            f"#define SUMS {_SUMS}\n#define COEFFICIENTS {_COEFFICIENTS}\n",
            device_function("add_cell", _cell, dtype, (_COEFFICIENTS, 1), one, one),
            f"#define LINK_COEFFICIENTS {_LINKED}\n",
            device_function("add_linked_cell", _linked_cell, dtype, (_LINKED, 1), (2, 4, 1), one),
            device_function("add_controls", _controls, dtype, sums, one, one),
            device_function("add_option", _option, dtype, sums, one, (3, 1)),
            device_function("add_digital", _digital, dtype, sums, one),
        )
    )


def _weighted_payoff(arrays: ArrayLibrary, constants: Array, sums: Array) -> Array:
    option = OptionConstants(*_rows(constants))
    return weighted_payoff(Functions.of(arrays), option, *_rows(sums)).value


def projected_formulas(dtype: str) -> str:
    """Return the projected scheme's function, and where its sums find two constants."""
    fields = OptionConstants._fields
    return "".join(
        (
            f"#define ROUTES {ROUTES}\n#define OPTION_CONSTANTS {len(fields)}\n",
            *(
                f"#define {name.upper()} {fields.index(name)}\n"
                for name in ("own_weight", "shared")
            ),
            device_function(
                "add_weighted_payoff", _weighted_payoff, dtype, (len(fields), 1), (4, 1)
            ),
        )
    )
