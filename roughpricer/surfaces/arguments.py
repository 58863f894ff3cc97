"""The arguments of `implied_vols`: their shapes, and their valid values.

Every argument is given the same number of batch axes, followed by its own. So `vmap` can add one
more in front of any of them.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NoReturn

import array_api_compat as compat
import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Array, Flags, Floats
from roughpricer._times import all_in_years, as_date, listed
from roughpricer.model.bergomi import MAX_MATURITY, checked_maturity, warn_if_unusual
from roughpricer.model.curve import ForwardVariance, warn_if_days
from roughpricer.model.parameters import CORE, PARAMETERS
from roughpricer.smiles.strikes import MAX_LOG_STRIKE, MAX_STRIKES, warn_if_not_logs

#: Each argument's own axes. A parameter has one, of length 1 unless it holds a curve's levels.
OWN_AXES = {"maturities": 1, "log_strikes": 2, "knots": 1} | dict.fromkeys(CORE, 1)
#: The least and the greatest value, and whether the least is itself refused.
_RANGES = {
    "maturities": (0, MAX_MATURITY, True),
    "log_strikes": (-MAX_LOG_STRIKE, MAX_LOG_STRIKE, False),
    "knots": (0, math.inf, True),
} | {name: (*PARAMETERS[name].limits, PARAMETERS[name].is_positive) for name in CORE}


def is_foreign(value: object) -> bool:
    """Return whether a value is an array of PyTorch, JAX or CuPy."""
    return any(
        test(value) for test in (compat.is_torch_array, compat.is_jax_array, compat.is_cupy_array)
    )


def _holds_foreign(value: object) -> bool:
    return isinstance(value, list | tuple) and any(
        is_foreign(x) or _holds_foreign(x) for x in value
    )


def _as_array(name: str, value: Any) -> Array:
    """Return another library's array as it is, and anything else as NumPy's."""
    if is_foreign(value):
        if not compat.array_namespace(value).isdtype(value.dtype, ("real floating", "integral")):
            raise check.InputTypeError(f"{name} must hold real numbers, got {value.dtype}")
        return value
    if _holds_foreign(value):
        raise check.InputTypeError(
            f"{name} must be numbers or one array, got {check.shown(value)}; stack a list of arrays"
        )
    if name in ("maturities", "knots"):
        if date := next(filter(None, map(as_date, listed(value) or ())), None):
            raise check.InputError(
                f"{name} holds the date {date}, but implied_vols has no valuation date; give "
                "years, tenors such as '3m', or each date minus the valuation date"
            )
        value = all_in_years(name, value, None)
    try:
        array = np.ma.filled(value, np.nan) if np.ma.is_masked(value) else np.asarray(value)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "iuf":
        raise check.InputTypeError(
            f"{name} must be a number, or numbers in rows of one length, got {check.shown(value)}"
        )
    return array.astype(np.float64, copy=False)


def _own_shapes(shapes: Mapping[str, tuple[int, ...]], has_knots: bool) -> dict[str, Any]:
    """Return the shape of each argument's own axes, if they fit together."""
    for name in ("maturities", "knots"):
        if len(shapes[name]) > 1 or 0 in shapes[name]:
            raise check.InputError(f"{name} must be one row of times, got the shape {shapes[name]}")
    maturities = math.prod(shapes["maturities"])
    knots = math.prod(shapes["knots"])
    strikes = (1, 1, *shapes["log_strikes"])[-2:]
    if len(shapes["log_strikes"]) > 2 or strikes[0] not in (1, maturities):
        raise check.InputError(
            f"log_strikes has the shape {shapes['log_strikes']} for {maturities} maturities; give "
            "one row for all of them, or a row for each"
        )
    check.whole("the length of a row of log_strikes", strikes[1], 1, MAX_STRIKES)
    if has_knots and shapes["xi"][-1:] != (knots,):
        raise check.InputError(
            f"the last axis of xi must have a level for each of the {knots} knots, which are the "
            f"pieces' ends, but its shape is {shapes['xi']}"
        )
    own = {"maturities": (maturities,), "log_strikes": strikes, "knots": (knots,), "xi": (knots,)}
    return dict.fromkeys(CORE, (1,)) | own


def aligned_arguments(given: Mapping[str, Any]) -> dict[str, Array]:
    """Return the arguments as arrays, each in its own library. Only their shapes are checked."""
    if isinstance(curve := given["xi"], ForwardVariance) and given["knots"] is None:
        given = {**given, "xi": curve.variances, "knots": curve.times}
    elif callable(curve):
        raise check.InputTypeError(
            f"xi must be numbers, got {check.shown(curve)}; give a curve as its levels and their "
            "knots, or as a ForwardVariance alone"
        )
    has_knots = given["knots"] is not None
    given = given if has_knots else {**given, "knots": MAX_MATURITY}
    arrays = {name: _as_array(name, given[name]) for name in OWN_AXES}
    shapes = {name: tuple(array.shape) for name, array in arrays.items()}
    own_shapes = _own_shapes(shapes, has_knots)

    batches = {name: shapes[name] for name in CORE}
    batches["xi"] = shapes["xi"][:-1] if has_knots else shapes["xi"]
    try:
        rank = len(np.broadcast_shapes(*batches.values()))
    except ValueError:
        given_shapes = ", ".join(f"{name} {shape}" for name, shape in batches.items() if shape)
        raise check.InputError(
            f"the parameters must broadcast to one batch, but have the shapes {given_shapes}; "
            "if the last axis of xi is a curve, give its knots"
        ) from None
    for name, array in arrays.items():
        batch = batches.get(name, ())
        arrays[name] = array.reshape((1,) * (rank - len(batch)) + batch + own_shapes[name])
    return arrays


def differentiable(names: Iterable[str]) -> frozenset[str]:
    """Return the names that a derivative is being taken in. Refuse any that is no parameter."""
    wanted = frozenset(names)
    if others := sorted(wanted - set(CORE)):
        raise check.InputError(
            f"implied_vols has no derivative in {others[0]}; hold it with detach() in PyTorch, or "
            "with stop_gradient in JAX"
        )
    return wanted


def refuse_second_derivative(*_: Any) -> NoReturn:
    """Raise an error, as the rule for differentiating a first derivative."""
    raise NotImplementedError(
        "implied_vols has only first derivatives; take differences of them for second ones"
    )


def batch_shape(arguments: Mapping[str, Array]) -> tuple[int, ...]:
    """Return the shape that aligned arguments broadcast to."""
    shapes = (tuple(array.shape[: -OWN_AXES[name]]) for name, array in arguments.items())
    return np.broadcast_shapes(*shapes)


def is_valid(name: str, values: Floats) -> Flags:
    """Return which of an argument's values can be used."""
    low, high, is_open = _RANGES[name]
    valid = np.isfinite(values) & (values > low if is_open else values >= low) & (values <= high)
    if name == "knots":
        valid &= np.diff(values, prepend=0) > 0
    return valid


def _index_text(name: str, shape: tuple[int, ...], place: tuple[Any, ...]) -> str:
    """Return a place in an aligned argument as text, without the axes that aligning added."""
    cut = len(place) - OWN_AXES[name]
    index = place[:cut] if math.prod(shape[:cut]) > 1 else ()
    index += tuple(at for at, size in zip(place[cut:], shape[cut:], strict=True) if size > 1)
    return f"[{', '.join(map(str, index))}]" if index else ""


def refuse_invalid(arguments: Mapping[str, Floats]) -> None:
    """Raise an error that names the first value out of range, and its place."""
    for name, values in arguments.items():
        if (valid := is_valid(name, values)).all():
            continue
        place = np.unravel_index(valid.argmin(), valid.shape)
        label = name + _index_text(name, values.shape, place)
        low, high, is_open = _RANGES[name]
        check.real(label, values[place], low, high, low_open=is_open)
        check.increasing(name, values[place[:-1]])


def warn_of_unusual(arguments: Mapping[str, Floats], *, is_linked: bool) -> None:
    """Warn of valid values that are probably in the wrong units, or that spoil the martingale."""
    if not math.prod(batch_shape(arguments)):
        return
    valid = {name: np.where(is_valid(name, x), x, 0) for name, x in arguments.items()}
    checked_maturity(float(valid["maturities"].max()) or 1.0, "the longest maturity")
    warn_if_not_logs(arguments["log_strikes"])
    if valid["knots"].shape[-1] > 1:
        warn_if_days("knots[0]", valid["knots"][..., 0].max())
    applies = {"xi": True, "eta": not is_linked, "rho": valid["eta"].any()}
    for name in filter(applies.get, applies):
        values = valid[name]
        place = np.unravel_index(values.argmax(), values.shape)
        warn_if_unusual(name, values[place], _index_text(name, values.shape, place))
