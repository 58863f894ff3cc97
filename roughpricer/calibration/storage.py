"""The saved form of a fit, as JSON. Every later release must read each version here.

A fit is written in the first version that can hold it, so that older releases can read it too.

1. The model, the market's curves, the messages and the fitted quotes.
2. The kernel's decay.
3. Every usable quote, the marked surface and the parameters' errors.
4. A link, and any VIX quotes.
5. Marks that have more scores than the standard grid, or that are null.
6. The market's particulars and the chains' listings: see `saved_market`.
7. The kind of each message, and any parameters that extend the model. What versions 3 to 6 add is
read if it is there.
"""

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
from roughpricer.calibration import saved_market
from roughpricer.calibration.caveats import OldCaveat
from roughpricer.calibration.vix import FUTURE
from roughpricer.engine.runner import Run
from roughpricer.marks.quantiles import MOST_SCORES, REACH, STANDARD, ScoreGrid
from roughpricer.model.bergomi import RoughBergomi, model_fields, values_in_use
from roughpricer.model.caveats import KINDS, Caveat, kind_of
from roughpricer.model.curve import ForwardVariance
from roughpricer.model.links import link_from_text
from roughpricer.model.listings import Listings
from roughpricer.model.market import Market
from roughpricer.model.parameters import CURVE, EXTENSIONS, PARAMETERS, SHAPE, extensions_in_use
from roughpricer.numerics.stream import checked_seed
from roughpricer.quotes.result import COLUMNS
from roughpricer.statistics.status import OK

FORMAT = "roughpricer.fit"
VERSIONS = (1, 2, 3, 4, 5, 6, 7)
#: Some parts of a file or of its model, and the first version that may have each.
_FIRST_VERSIONS = {"decay": 2, "marks": 3, "link": 4, "listings": 6, "message_kinds": 7}
#: These limits are far above any real fit's. They keep a wrong file from exhausting the memory.
_MAX_BYTES = 500 * 10**6
_MAX_VALUES = 20_000_000
_MAX_CONTAINERS = 10_000
_REMEDY = "restore the file, or calibrate again"
_COLUMNS = (
    *("expiry", "settlement", "maturity", "strike", "kind", "forward", "discount", "log_strike"),
    *("market_vol", "bid_vol", "ask_vol", "weight", "model_vol", "vol_error", "status"),
)
_TEXT = ("expiry", "settlement", "kind", "status")
_MAY_BE_NULL = ("bid_vol", "ask_vol", "vol_error")
#: Wider than any release can have saved, and narrow enough that no formula overflows.
_YEARS, _LEVELS, _VOLS = (1e-12, 1e3), (1e-100, 1e100), (1e-6, 100.0)
_RANGES = {
    "maturity": _YEARS,
    **dict.fromkeys(("strike", "forward", "discount"), _LEVELS),
    **dict.fromkeys(("market_vol", "vol"), _VOLS),
    "log_strike": (-100, 100),
}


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
    _saved_grid: ScoreGrid,
    _listings: Listings | None,
    _vix_chain: tuple[NDArray[Any], Listings] | None,
) -> None:
    """Write a fit to a file, atomically. The arguments are the fields of `Fit`."""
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
        "run": {name: value for name, value in asdict(run).items() if value not in ("hybrid", "")},
        "quotes": {name: _rows[name] for name in _COLUMNS},
    }
    optional = {"underlying": _underlying, "strip_vols": _strip_vols}
    document |= {name: value for name, value in optional.items() if value}
    if _quotes is not None:
        document |= {
            "version": 3,
            "model": model_fields(model),
            "errors": dict(_errors),
            "usable_quotes": {name: _quotes[name] for name in COLUMNS},
            "marks": _saved_marks
            and {
                "maturities": _saved_marks[0],
                "scores": _saved_grid.scores,
                "quantiles": _saved_marks[1],
            },
        }
    if model.link is not None:
        document["version"] = 4
    if _quotes is not None and (not _saved_marks or len(_saved_grid.scores) > len(STANDARD.scores)):
        document["version"] = 5
    if _vix_rows is not None:
        document["vix_quotes"] = {name: _vix_rows[name] for name in _COLUMNS}
    if _quotes is not None:
        plain = Listings.of_quotes(_quotes, date)
        if _vix_chain or not saved_market.is_plain(market, _listings or plain, plain, _underlying):
            document["market"] |= saved_market.particulars(market)
            document |= {"version": 6, "listings": saved_market.listings_fields(_listings or plain)}
    if _vix_chain:
        document["usable_vix_quotes"] = {name: _vix_chain[0][name] for name in COLUMNS}
        document["vix_listings"] = saved_market.listings_fields(_vix_chain[1])
    needs_kinds = not all(isinstance(message, OldCaveat) for message in messages)
    # Version 4 holds a link only beside the usable quotes, which a fit from version 1 or 2 lacks.
    has_lone_link = model.link is not None and _quotes is None
    if needs_kinds or has_lone_link or extensions_in_use(model):
        document |= {"version": 7, "model": model_fields(model)}
        document["message_kinds"] = [kind_of(message) for message in messages]
    write_atomically(path, json_text(document))


def read(path: PathLike) -> dict[str, Any]:
    """Read and check a saved fit, and return the fields of `Fit` by name."""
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
    model = document.get("model")
    unknown = model.keys() - {*PARAMETERS, "link"} if isinstance(model, dict) else ()
    if unknown and version >= 7:
        raise check.InputError(
            f"{name} has a model with {check.shown(min(unknown))}, which this release does not "
            "know; upgrade roughpricer"
        )
    try:
        return _fields(document)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        fault = f"it has no {error}" if isinstance(error, KeyError) else str(error)
        raise check.InputError(f"{name} is damaged: {fault}; {_REMEDY}") from error


def _fields(document: dict[str, Any]) -> dict[str, Any]:
    model, market, run, quotes = (
        check.instance(name, document[name], dict) for name in ("model", "market", "run", "quotes")
    )
    version = check.whole("version", document["version"], 1, VERSIONS[-1])
    for part, since in _FIRST_VERSIONS.items():
        if version < since and (part in model or part in document):
            raise check.InputError(f"it has {part!r}, which version {version} would leave unread")
    messages = _messages(document, version)
    rows = _rows_of(quotes, _COLUMNS)
    if (gaps := np.flatnonzero(np.isnan(rows["vol_error"]) & (rows["status"] == OK))).size:
        check.warn(f"the saved vol_error[{gaps[0]}] is missing, though its quote is ok; {_REMEDY}")
    strips = ()
    if "strip_vols" in document:
        vols = _numbers("strip_vols", document["strip_vols"], 0, _VOLS[1])
        check.same_length("strip_vols", vols, "the expiries", np.unique(rows["maturity"]))
        strips = tuple(vols.tolist())
    date = None if document["date"] is None else datetime.date.fromisoformat(document["date"])
    underlying = check.instance("underlying", document.get("underlying", ""), str)
    # From version 7 these parts may be left out, but only whole, so any piece demands the rest.
    has_listings = version == 6 or (version >= 7 and ("listings" in document or "close" in market))
    has_marks = 3 <= version <= 6 or (version >= 7 and {"marks", "usable_quotes"} & document.keys())
    return {
        "_underlying": underlying,
        "_strip_vols": strips,
        "model": _model(model, version),
        "market": _market(market, date, rows, underlying, has_particulars=has_listings),
        "date": date,
        "converged": check.instance("converged", document["converged"], bool),
        "messages": messages,
        "run": Run(
            check.whole("paths", run["paths"], 1, 2**63),
            check.whole("steps", run["steps"], 1, 2**63),
            checked_seed(run["seed"]),
            check.instance("backend", run["backend"], str),
            check.real("seconds", run["seconds"], 0),
            check.instance("scheme", run.get("scheme", "hybrid"), str),
        ),
        "_rows": rows,
        "_vix_rows": _vix_rows(document["vix_quotes"]) if "vix_quotes" in document else None,
        **(_marks(document, version) if has_marks else {}),
        **(_chains(document) if has_listings else {}),
    }


def _messages(document: dict[str, Any], version: int) -> tuple[Caveat, ...]:
    saved = check.instance("messages", document["messages"], list)
    texts = [check.instance("a message", text, str) for text in saved]
    if version < 7:
        return tuple(map(OldCaveat.of, texts))
    kinds = check.instance("message_kinds", document["message_kinds"], list)
    if len(kinds) != len(texts):
        raise check.InputError(f"it has {len(texts)} messages, but {len(kinds)} message_kinds")
    for kind in kinds:
        check.one_of("a message's kind", kind, KINDS)
    return tuple(map(Caveat, texts, kinds))


def _model(saved: dict[str, Any], version: int) -> RoughBergomi:
    check.real("eta", saved["eta"], *SHAPE["eta"].fit_limits)
    names = ["hurst", "eta", "rho"]
    if version >= 2:
        names.append("decay")
    if version >= 7:
        names += [name for name in EXTENSIONS if name in saved]
    link = link_from_text(saved["link"]) if version == 4 or "link" in saved else None
    return RoughBergomi(xi=_curve(saved["xi"]), link=link, **{name: saved[name] for name in names})


def _curve(xi: Any) -> float | ForwardVariance:
    if not isinstance(xi, dict):
        return check.real("xi", xi, *CURVE.fit_limits)
    return ForwardVariance.piecewise(
        _numbers("times", xi["times"], *_YEARS),
        _numbers("variances", xi["variances"], *CURVE.fit_limits),
    )


def _market(
    saved: dict[str, Any],
    date: datetime.date | None,
    rows: NDArray[Any],
    underlying: str,
    *,
    has_particulars: bool,
) -> Market:
    """Return the saved market, with a warning if it disagrees with the saved quotes."""
    plain = Market.from_forwards(
        check.real("spot", saved["spot"], *_LEVELS),
        _numbers("maturities", saved["maturities"], *_YEARS),
        *(_numbers(name, saved[name], *_LEVELS) for name in ("forwards", "discounts")),
        date=date,
    )
    particulars = saved if has_particulars else saved_market.presumed(plain, underlying)
    market = saved_market.with_particulars(plain, particulars)
    # It is no error, as a fit may have been given another market before it was saved.
    for name, curve in (("forward", market.forward), ("discount", market.discount)):
        if (apart := ~np.isclose(curve(rows["maturity"]), rows[name], 1e-6, 0)).any():
            row = rows[apart][0]
            check.warn(
                f"the saved market's {name} at {row['maturity']:.4g} years is "
                f"{curve(row['maturity']):.8g}, but its quotes have {row[name]:.8g}; unless that "
                f"was meant, {_REMEDY}"
            )
    return market


def _chains(document: dict[str, Any]) -> dict[str, Any]:
    maturities = document["usable_quotes"]["maturity"]
    fields: dict[str, Any] = {
        "_listings": saved_market.read_listings(document["listings"], maturities)
    }
    if "usable_vix_quotes" in document or "vix_listings" in document:
        table = check.instance("usable_vix_quotes", document["usable_vix_quotes"], dict)
        rows = _rows_of(table, COLUMNS)
        listings = saved_market.read_listings(document["vix_listings"], table["maturity"])
        fields["_vix_chain"] = rows, listings
    return fields


def _vix_rows(table: Any) -> NDArray[Any]:
    rows = _rows_of(check.instance("vix_quotes", table, dict), _COLUMNS)
    times = rows["maturity"]
    is_future = rows["kind"] == FUTURE
    if not np.array_equal(times[is_future], np.unique(times[~is_future])):
        raise check.InputError("its VIX options and futures do not have the same maturities")
    return rows


def _marks(document: dict[str, Any], version: int) -> dict[str, Any]:
    rows = _rows_of(check.instance("usable_quotes", document["usable_quotes"], dict), COLUMNS)
    errors = check.instance("errors", document["errors"], dict).items()
    fields = {
        "_quotes": rows,
        "_errors": tuple((name, check.real(name, error, 0)) for name, error in errors),
    }
    if document["marks"] is None and version > 4:
        return fields
    marks = check.instance("marks", document["marks"], dict)
    maturities = check.increasing(
        "maturities", _numbers("maturities", marks["maturities"], *_YEARS)
    )
    grid = _grid(
        check.increasing("scores", check.reals("scores", marks["scores"], most=MOST_SCORES))
    )
    listed = check.instance("quantiles", marks["quantiles"], list)
    quantiles = np.array([check.reals("quantiles", row, 0, low_open=True) for row in listed])
    if not (
        quantiles.shape == (len(maturities), len(grid.scores))
        and np.isin(rows["maturity"], maturities).all()
        and grid.is_free_of_arbitrage(quantiles)
    ):
        raise check.InputError("its marks are no surface through its quotes")
    return fields | {"_saved_marks": (maturities, quantiles), "_saved_grid": grid}


def _grid(scores: Floats) -> ScoreGrid:
    """Return the grid of saved scores, whose last bits are those of the processor that saved it."""
    is_standard = np.isclose(scores[:, None], STANDARD.scores, 0, 1e-9).any(axis=1)
    if is_standard.sum() != len(STANDARD.scores) or (np.abs(scores[~is_standard]) > REACH).any():
        raise check.InputError("its marks do not have the scores that every release writes")
    return STANDARD if is_standard.all() else ScoreGrid(scores)


def _rows_of(table: dict[str, Any], names: tuple[str, ...]) -> NDArray[Any]:
    """Return a saved table of quotes as records, if they are in order and agree with themselves."""
    columns = {name: _column(name, check.instance(name, table[name], list)) for name in names}
    rows = np.asarray(pd.DataFrame(columns).to_records(index=False))
    if (np.diff(rows["maturity"][rows["kind"] != FUTURE]) < 0).any():
        raise check.InputError("its quotes are not in the order of their maturities")
    logs = np.log(rows["strike"] / rows["forward"])
    if (apart := np.flatnonzero(np.abs(logs - rows["log_strike"]) > 1e-6)).size:
        at = apart[0]
        raise check.InputError(
            f"log_strike[{at}] is {rows['log_strike'][at]:g}, but its strike and forward give "
            f"{logs[at]:g}"
        )
    return rows


def _column(name: str, values: list[Any]) -> Any:
    if name in _TEXT:
        return [check.instance(name, value, str) for value in values]
    nulls = [value is None and name in _MAY_BE_NULL for value in values]
    filled = [0.0 if null else value for null, value in zip(nulls, values, strict=True)]
    return np.where(nulls, np.nan, _numbers(name, filled, *_RANGES.get(name, (0, _LEVELS[1]))))


def _numbers(name: str, values: Any, low: float, high: float) -> Floats:
    """Return a list of numbers, or name the entry that is missing or out of range."""
    for at, value in enumerate(check.instance(name, values, list)):
        if type(value) not in (int, float):
            raise check.InputError(
                f"{name} must be numbers, but {name}[{at}] is {check.shown(value)}"
            )
    return check.reals(name, values, low, high, most=2**31)
