"""The saved form of a fit. Every later release must read each version here."""

import datetime
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from roughpricer import _checks as check
from roughpricer._arrays import Floats
from roughpricer._files import PathLike, json_text, parsed_json, write_atomically
from roughpricer.engine.runner import Run
from roughpricer.marks.quantiles import STANDARD
from roughpricer.model.bergomi import RoughBergomi, model_fields, values_in_use
from roughpricer.model.curve import ForwardVariance
from roughpricer.model.links import link_from_text
from roughpricer.model.market import Market
from roughpricer.model.parameters import SHAPE
from roughpricer.numerics.stream import checked_seed
from roughpricer.quotes.result import COLUMNS

#: Version 2 adds the decay, 3 every usable quote and their marks, and 4 a link and any VIX quotes.
FORMAT, VERSIONS = "roughpricer.fit", (1, 2, 3, 4)
_MAX_BYTES, _MAX_VALUES, _MAX_CONTAINERS = 500 * 10**6, 20_000_000, 10_000
_COLUMNS = (
    *("expiry", "settlement", "maturity", "strike", "kind", "forward", "discount", "log_strike"),
    *("market_vol", "bid_vol", "ask_vol", "weight", "model_vol", "vol_error", "status"),
)
_TEXT, _MAY_BE_NULL = (
    ("expiry", "settlement", "kind", "status"),
    ("bid_vol", "ask_vol", "vol_error"),
)


def write(
    path: PathLike,
    model: RoughBergomi,
    market: Market,
    date: datetime.date | None,
    converged: bool,
    messages: tuple[str, ...],
    run: Run,
    _rows: NDArray[Any],
    _underlying: str,
    _strip_vols: tuple[float, ...],
    _quotes: NDArray[Any] | None,
    _saved_marks: tuple[Floats, Floats] | None,
    _errors: tuple[tuple[str, float], ...],
    _vix_rows: NDArray[Any] | None,
) -> None:
    """Write a fit's fields."""
    document: dict[str, Any] = {
        "format": FORMAT,
        "version": 2 if model.decay else 1,
        "model": {
            name: value
            for name, value in model_fields(model).items()
            if name in values_in_use(model)
        },
        "market": {
            name: getattr(market, name) for name in ("spot", "maturities", "forwards", "discounts")
        },
        "date": date and date.isoformat(),
        "converged": converged,
        "messages": messages,
        "run": {name: value for name, value in asdict(run).items() if value != "hybrid"},
        "quotes": {name: _rows[name] for name in _COLUMNS},
    }
    optional = {"underlying": _underlying, "strip_vols": _strip_vols}
    document |= {name: value for name, value in optional.items() if value}
    if _quotes is not None and _saved_marks is not None:
        maturities, quantiles = _saved_marks
        document |= {
            "version": 3,
            "model": model_fields(model),
            "errors": dict(_errors),
            "usable_quotes": {name: _quotes[name] for name in COLUMNS},
            "marks": {"maturities": maturities, "scores": STANDARD.scores, "quantiles": quantiles},
        }
    if model.link is not None:
        document["version"] = 4
    if _vix_rows is not None:
        document["vix_quotes"] = {name: _vix_rows[name] for name in _COLUMNS}
    write_atomically(path, json_text(document))


def read(path: PathLike) -> dict[str, Any]:
    """Return a fit's fields."""
    name = check.shown(str(path))
    with Path(path).open("rb") as file:
        if (size := os.fstat(file.fileno()).st_size) > _MAX_BYTES:
            raise check.InputError(
                f"{name} has {size:,} bytes, over a fit's limit of {_MAX_BYTES:,}"
            )
        content = file.read(size or _MAX_BYTES)
    try:
        document = parsed_json(content, _MAX_VALUES, _MAX_CONTAINERS)
    except ValueError as error:
        raise check.InputError(
            f"{name} is not JSON that a fit could be ({error}); name a file that calibrate saved"
        ) from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise check.InputError(f"{name} is not a saved fit; name a file that calibrate saved")
    if (version := document.get("version")) not in VERSIONS:
        raise check.InputError(
            f"{name} has format version {check.shown(version)}, and this release reads "
            f"up to {VERSIONS[-1]}; upgrade roughpricer"
        )
    try:
        return _fields(document)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        fault = f"it has no {error}" if isinstance(error, KeyError) else str(error)
        raise check.InputError(
            f"{name} is damaged: {fault}; restore it, or calibrate again"
        ) from error


def _fields(document: dict[str, Any]) -> dict[str, Any]:
    model, market, run, quotes = (
        check.instance(name, document[name], dict) for name in ("model", "market", "run", "quotes")
    )
    xi = model["xi"]
    messages = check.instance("messages", document["messages"], list)
    curve = ForwardVariance.piecewise(xi["times"], xi["variances"]) if isinstance(xi, dict) else xi
    rows = _rows_of(quotes, _COLUMNS)
    # Version 1 has none of the parameters that may be left out.
    saved = [name for name, p in SHAPE.items() if p.default is None or document["version"] > 1]
    link = link_from_text(model["link"]) if document["version"] > 3 else None
    strips = ()
    if "strip_vols" in document:
        vols = check.reals("strip_vols", document["strip_vols"], 0)
        check.same_length("strip_vols", vols, "the expiries", np.unique(rows["maturity"]))
        strips = tuple(vols.tolist())
    date = None if document["date"] is None else datetime.date.fromisoformat(document["date"])
    return {
        "_underlying": check.instance("underlying", document.get("underlying", ""), str),
        "_strip_vols": strips,
        "model": RoughBergomi(xi=curve, link=link, **{name: model[name] for name in saved}),
        "market": Market.from_forwards(
            *(market[key] for key in ("spot", "maturities", "forwards", "discounts")), date=date
        ),
        "date": date,
        "converged": check.instance("converged", document["converged"], bool),
        "messages": tuple(check.instance("a message", message, str) for message in messages),
        "run": Run(
            check.whole("paths", run["paths"], 1, 2**63),
            check.whole("steps", run["steps"], 1, 2**63),
            checked_seed(run["seed"]),
            check.instance("backend", run["backend"], str),
            check.real("seconds", run["seconds"], 0),
            check.instance("scheme", run.get("scheme", "hybrid"), str),
        ),
        "_rows": rows,
        "_vix_rows": _rows_of(check.instance("vix_quotes", document["vix_quotes"], dict), _COLUMNS)
        if "vix_quotes" in document
        else None,
        **(_marks(document) if document["version"] > 2 else {}),
    }


def _marks(document: dict[str, Any]) -> dict[str, Any]:
    quotes, marks = (
        check.instance(name, document[name], dict) for name in ("usable_quotes", "marks")
    )
    rows = _rows_of(quotes, COLUMNS)
    maturities = check.increasing(
        "maturities", check.reals("maturities", marks["maturities"], 0, low_open=True)
    )
    listed = check.instance("quantiles", marks["quantiles"], list)
    quantiles = np.array([check.reals("quantiles", row, 0, low_open=True) for row in listed])
    if not (
        quantiles.shape == (len(maturities), len(STANDARD.scores))
        and np.allclose(check.reals("scores", marks["scores"]), STANDARD.scores)
        and np.isin(rows["maturity"], maturities).all()
        and np.diff(rows["maturity"]).min(initial=0) >= 0
        and STANDARD.is_free_of_arbitrage(quantiles)
    ):
        raise check.InputError("its marks are no surface through its quotes")
    errors = check.instance("errors", document["errors"], dict).items()
    return {
        "_quotes": rows,
        "_saved_marks": (maturities, quantiles),
        "_errors": tuple((name, check.real(name, error, 0)) for name, error in errors),
    }


def _rows_of(table: dict[str, Any], names: tuple[str, ...]) -> NDArray[Any]:
    columns = {name: _column(name, check.instance(name, table[name], list)) for name in names}
    return np.asarray(pd.DataFrame(columns).to_records(index=False))


def _column(name: str, values: list[Any]) -> Any:
    if name in _TEXT:
        return [check.instance(name, value, str) for value in values]
    nulls = [value is None and name in _MAY_BE_NULL for value in values]
    filled = [0.0 if null else value for null, value in zip(nulls, values, strict=True)]
    return np.where(
        nulls, np.nan, check.reals(name, filled, -np.inf if name == "log_strike" else 0, most=2**31)
    )
