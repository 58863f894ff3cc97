"""Smiles that are read from a marked surface."""

import time
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr

from roughpricer._arrays import Floats
from roughpricer.engine.runner import Run
from roughpricer.marks.setting import Setting
from roughpricer.marks.surface import Marks
from roughpricer.model import black
from roughpricer.model.bergomi import model_line
from roughpricer.model.origin import origin_of
from roughpricer.smiles import strikes as strike_ways
from roughpricer.smiles.results import Smile, Surface


def _log_strikes_at_deltas(marks: Marks, maturity: float, deltas: Floats) -> Floats:
    logs = np.log(marks.at(np.array([maturity]))[0, 1:-1])
    total_vols = marks.read(maturity, logs).vols * maturity**0.5
    return strike_ways.at_deltas(maturity, logs, total_vols, deltas)


def marked_surface(
    setting: Setting, maturities: list[float], way: str, rows: list[Floats], seed: int
) -> Surface:
    """Return the smiles of a fit's marks. They have no noise, and a status beyond the quotes."""
    started = time.perf_counter()
    (model, market, marks) = setting
    assert marks is not None
    origin_of(model.xi, market).warn(of_model=False)
    forwards = market.forward(maturities)
    discounts = market.discount(maturities)
    if way == "strikes":
        logs = list(map(strike_ways.to_log_strikes, rows, forwards))
    elif way == "deltas":
        logs = list(map(partial(_log_strikes_at_deltas, marks), maturities, rows))
    else:
        logs = rows or [strike_ways.default_log_strikes(model, end) for end in maturities]

    # All are read at once, and then the options at the money.
    counts = list(map(len, logs))
    flat = np.concatenate(logs)
    times = np.repeat(maturities, counts)
    found = marks.read(np.append(times, maturities), np.append(flat, np.zeros(len(counts))))
    prices = found.prices[: len(flat)]
    vols, atm_vols = np.split(found.vols, [len(flat)])
    atm_scores = found.scores[len(flat) :]
    scales = np.repeat(forwards * discounts, counts)
    intrinsic = -np.expm1(flat)
    columns = {
        "strikes": np.concatenate(rows)
        if way == "strikes"
        else np.repeat(forwards, counts) * np.exp(flat),
        "log_strikes": flat,
        "calls": scales * (prices + np.maximum(intrinsic, 0)),
        "puts": scales * (prices + np.maximum(-intrinsic, 0)),
        "implied_vols": vols,
        "status": marks.statuses(times, flat),
        **dict.fromkeys(("price_errors", "vol_errors", "vol_bias"), np.zeros(len(flat))),
    }
    run = Run(0, 0, seed, "numpy", time.perf_counter() - started, "marked")
    shared: dict[str, Any] = {
        "run": run,
        "_way": way,
        "_model_line": f"marked; {model_line(model)}",
    }
    ends = np.cumsum([0, *counts]).tolist()
    smiles = tuple(
        Smile(
            maturity,
            forward,
            **{name: part[start:stop] for name, part in columns.items()},
            **shared,
        )
        for maturity, forward, start, stop in zip(
            maturities, forwards.tolist(), ends, ends[1:], strict=False
        )
    )
    # A digital is minus the call's slope in strike.
    gaps = ndtr(-atm_vols * np.sqrt(maturities) / 2) - ndtr(-atm_scores)
    zeros = np.zeros(len(counts))
    return Surface(smiles, atm_vols, zeros, gaps / black.vegas(zeros, atm_vols, maturities), zeros)
