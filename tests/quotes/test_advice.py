"""Each refusal names an argument, and following it gives the true market."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.quotes.chains import (
    DIVIDEND,
    EXPIRIES,
    RATE,
    SPOT,
    STRIKES,
    TODAY,
    chain,
    csv,
    read,
    true_vol,
)
from tests.quotes.test_layouts import RATES
from tests.quotes.test_vendors import FORWARDS, with_mids, workbook

PLAIN = chain()
CALLS = PLAIN.query("type == 'C'")
VOLS = CALLS[["date", "expiry", "strike"]].assign(iv=true_vol(CALLS["strike"]))
DAYS = [(expiry - TODAY).days for expiry in PLAIN["expiry"]]
RENAMED = {"columns": {"bid": "X", "ask": "Y"}}
GRID = pd.DataFrame([true_vol(STRIKES)] * 2, pd.Index(["64d", "337d"], name="Delta"), STRIKES)

#: The file, what the user passed, and the argument that the refusal must name. Its value is
#: taken from the message, unless only the user can know it.
CASES = {
    "vols as mids": (VOLS.rename(columns={"iv": "mid"}), RATES, "values"),
    "vols as last": (VOLS.rename(columns={"iv": "last"}), RATES, "values"),
    "vols called prices": (VOLS, RATES | {"values": "prices"}, "values"),
    "no type": (CALLS.drop(columns="type"), RATES, "kind"),
    "no type, by mids": (with_mids()[:10].drop(columns=["type", "bid", "ask"]), RATES, "kind"),
    "types as codes": (PLAIN.replace({"C": 2, "P": 1}), RATES, {"columns": {"kind": "type"}}),
    "no date": (PLAIN.drop(columns="date"), {}, {"date": TODAY}),
    "two dates": (pd.concat([PLAIN.assign(date="2026-01-14"), PLAIN]), {}, "date"),
    "a late date": (PLAIN.drop(columns="date"), {"date": "2027-01-15"}, {"date": TODAY}),
    "no spot": (CALLS, {"rate": RATE, "dividend": DIVIDEND}, {"spot": SPOT}),
    "another spot": (PLAIN.assign(spot=400), {}, "spot"),
    "a wrong spot": (VOLS, RATES | {"spot": 400}, {"spot": SPOT}),
    "no expiry": (PLAIN[:20].drop(columns="expiry"), {}, {"expiry": EXPIRIES[0]}),
    "no unit": (PLAIN.assign(expiry=DAYS), {}, "expiry_unit"),
    "a wrong unit": (
        PLAIN.assign(expiry=np.array(DAYS))[20:],
        {"expiry_unit": "years"},
        "expiry_unit",
    ),
    "two underlyings": (pd.concat([PLAIN.assign(root=root) for root in "AB"]), {}, "underlying"),
    "no such underlying": (PLAIN.assign(root="A"), {"underlying": "B"}, "underlying"),
    "two sheets": (workbook({"Mon": PLAIN, "Tue": PLAIN}), {}, "sheet"),
    "no such sheet": (workbook({"Mon": PLAIN}), {"sheet": "Tue"}, "sheet"),
    "unknown quotes": (PLAIN.rename(columns={"bid": "X", "ask": "Y"}), {}, RENAMED),
    "empty quotes": (
        PLAIN.assign(X=PLAIN["bid"], Y=PLAIN["ask"], bid=None, ask=None, mid=0),
        {},
        RENAMED,
    ),
    "no such column": (PLAIN, {"columns": {"strike": "K"}}, {"columns": {"strike": "strike"}}),
    "a code for an expiry": (
        PLAIN.assign(end=PLAIN["expiry"], expiry="H6"),
        {},
        {"columns": {"expiry": "end"}},
    ),
    "moneyness as strikes": (VOLS.assign(strike=VOLS["strike"] / 40), RATES, "strike_unit"),
    "strikes as moneyness": (VOLS.rename(columns={"strike": "moneyness"}), RATES, "strike_unit"),
    "strikes as deltas": (GRID.to_csv(), RATES, "strike_unit"),
    "thousandths": (
        VOLS.assign(strike=VOLS["strike"] * 1000),
        RATES | {"strike_unit": "absolute"},
        "strike_unit",
    ),
    "day or month": (
        PLAIN[:20].assign(date="02/01/2026", expiry="07/03/2026"),
        {},
        "day_first",
    ),
    "too few forwards": (VOLS, {"spot": SPOT, "forwards": [4000]}, {"forwards": FORWARDS}),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", CASES)
def test_following_a_refusals_advice_works(name):
    table, given, remedy = CASES[name]
    content = csv(table) if isinstance(table, pd.DataFrame) else table
    with pytest.raises(ValueError) as refusal:
        read(content, **given)
    message = str(refusal.value)
    (option,) = [remedy] if isinstance(remedy, str) else remedy
    flags = set(re.findall(r"\(--([\w-]+)", message))
    assert flags == {"column" if option == "columns" else option.replace("_", "-")}
    if isinstance(remedy, str):
        text, literal = re.search(rf"pass {option}=(?:'([^']*)'|(\S+))", message).groups()
        remedy = {option: text or (literal == "True" if option == "day_first" else float(literal))}
    frame = read(content, **given | remedy).to_frame()
    assert len(frame) in (10, 20)
    assert_allclose(frame["vol"], true_vol(frame["strike"]), atol=1e-5)
