"""One made-up market, with known vols, to be written in many layouts."""

import datetime
import io

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import roughpricer as rp
from tests.support import black_price

TODAY, SPOT, RATE, DIVIDEND = datetime.date(2026, 1, 15), 4000.0, 0.04, 0.015
EXPIRIES = [datetime.date(2026, 3, 20), datetime.date(2026, 12, 18)]
STRIKES = np.arange(3500, 4500, 100)


def true_vol(strike):
    return 0.2 - 0.3 * np.log(strike / SPOT)


def chain(expiries=EXPIRIES, strikes=STRIKES):
    """Return a clean long table of calls and puts."""
    parts = []
    for expiry in expiries:
        time = (expiry - TODAY).days / 365
        forward = SPOT * np.exp((RATE - DIVIDEND) * time)
        for kind, sign in (("C", 1), ("P", -1)):
            mids = np.exp(-RATE * time) * black_price(
                forward, strikes, true_vol(strikes) ** 2 * time, sign
            )
            columns = {"date": TODAY, "expiry": expiry, "strike": strikes, "type": kind}
            parts.append(
                pd.DataFrame(
                    columns | {"bid": (mids * 0.995).round(4), "ask": (mids * 1.005).round(4)}
                )
            )
    return pd.concat(parts, ignore_index=True)


def side_by_side(table):
    keys = ["date", "expiry", "strike"]
    return table[table["type"] == "C"].merge(
        table[table["type"] == "P"], on=keys, suffixes=("_c", "_p")
    )


def csv(table, **options):
    return table.to_csv(index=False, **options)


def read(content, **options):
    return rp.read_quotes(
        io.BytesIO(content.encode() if isinstance(content, str) else content), **options
    )


def assert_true_market(quotes, count=20):
    frame = quotes.to_frame()
    assert len(frame) == count
    assert_allclose(sorted(set(frame["maturity"])), [64 / 365, 337 / 365])
    assert_allclose(
        frame["forward"], SPOT * np.exp((RATE - DIVIDEND) * frame["maturity"]), rtol=1e-6
    )
    assert_allclose(frame["vol"], true_vol(frame["strike"]), atol=1e-5)
