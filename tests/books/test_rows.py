"""Rows that are easy to misread."""

import io
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter

import roughpricer as rp
from tests.support import ROOT, paper

FLAT, MARKET = paper(eta=0.0, xi=0.0625), rp.Market(100, 0.05, 0.02, date="2026-01-16")
FIT = replace(rp.load(ROOT / "tests" / "data" / "fit_v1.json"), _underlying="SPX")
SMALL = rp.MonteCarlo(paths=4_096, steps=16)


def valued(rows, model=FLAT, **keywords):
    table = rows if hasattr(rows, "read") else pd.DataFrame(rows)
    return rp.book(model, table, **{"market": MARKET, "engine": SMALL} | keywords)


def test_a_stub_adds_no_coupon_and_the_fixings_are_counted():
    row = {"type": "autocallable", "start": "2026-01-16", "fixings": "quarterly", "strike": 100}
    row |= {"coupon": "2%", "coupon_levels": "70%", "call_levels": "120%", "quantity": 1}
    ends = ("2027-04-16", "2027-04-19", "2027-05-14")
    with pytest.warns(UserWarning, match="only 28 days, but pays a whole coupon"):
        found = valued([row | {"maturity": end} for end in ends]).to_frame()
    assert found["fixings"].tolist() == [5, 5, 6]
    assert found["price"][1] == pytest.approx(found["price"][0], abs=15e-4)


@pytest.mark.parametrize("fixings", ["monthly", "2026-06-16;2027-01-15"])
def test_a_lookback_includes_its_start(fixings):
    row = {"type": "lookback call", "start": "2025-12-16", "maturity": "2027-01-15", "quantity": 1}
    found = valued([row | {"fixings": fixings}], history={"2025-12-16": 70, "2026-01-15": 100})
    assert 31.4 < found.value.value < 32.47  # a forward struck at 70, and the continuous lookback


def test_a_row_on_another_underlying_fails():
    names = ["SPX", "^GSPC", "SPXW", "spx Index", "SPXW  260320C05000000", "", "SX5E", "SPY"]
    rows = {"type": "call", "strike": 5000, "maturity": "1m", "quantity": 1, "underlying": names}
    with pytest.warns(UserWarning, match="underlying is 'SX5E', but the fit is of SPX"):
        book = valued(rows, FIT.model, market=FIT.market.shifted(spot=0.01))
    assert len(book.failures) == 2
    assert book.value.value == pytest.approx(6 * book.to_frame()["price"][0])


def test_a_notional_on_an_option_is_in_doubt_and_a_cash_notional_is_not():
    row = {"type": "call", "strike": 125, "maturity": "1y"}
    with pytest.warns(UserWarning, match="number of units.*cash_notional"):
        assert valued([row | {"Notional": 1e6}]).to_frame()["quantity"][0] == 1e6
    rows = [row | {"cash notional": -1e6}, row | {"type": "digital call", "cash notional": 1e6}]
    assert valued(rows).to_frame()["quantity"].tolist() == [-8_000, 1e6]


def workbook(writer, rows):
    content = io.BytesIO()
    if writer == "openpyxl":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(content)
    else:
        with xlsxwriter.Workbook(content) as book:
            sheet = book.add_worksheet()
            for at, row in enumerate(rows):
                sheet.write_row(at, 0, row)
                if row[-1] == "=stored":
                    sheet.write_formula(at, len(row) - 1, "=0.2^2", None, 0.04)
    return io.BytesIO(content.getvalue())


@pytest.mark.parametrize(
    ("writer", "cell", "message"),
    [
        ("openpyxl", "#N/A", "error '#N/A'"),
        ("openpyxl", "#REF!", "error '#REF!'"),
        ("openpyxl", "=0.2^2", "no stored value"),
        ("xlsxwriter", "=0.2^2", "no stored value"),
    ],
)
def test_an_error_or_an_uncalculated_formula_fails_its_row(writer, cell, message):
    strikes = [0.04 if writer == "openpyxl" else "=stored", cell]
    rows = [["type", "maturity", "quantity", "strike"], *(["varswap", 1, 1, k] for k in strikes)]
    with pytest.warns(UserWarning, match=message):
        book = valued(workbook(writer, rows))
    assert len(book.failures) == 1
    assert book.value.value == pytest.approx(0.0225 * np.exp(-0.05), rel=1e-4)


def test_the_other_readers_see_errors_too(tmp_path):
    forwards = [101, 101, "#REF!"]
    rows = [[0.5, 95 + 5 * at, 0.2, forward] for at, forward in enumerate(forwards)]
    quotes = rp.read_quotes(workbook("openpyxl", [["maturity", "strike", "iv", "forward"], *rows]))
    assert quotes.dropped == {"a spreadsheet's error": 1}

    closes = workbook("openpyxl", [["date", "close"], ["2026-01-14", "=A1"], ["2026-01-15", 99]])
    with pytest.warns(UserWarning, match="line 2, with '#UNCALCULATED!'"):
        rp.price(FLAT, [], market=MARKET, history=closes)

    table = [["hurst", "eta", "rho", "xi", "decay"], [0.1, 1, -0.5, 0.04, "=1/2"]]
    with pytest.warns(UserWarning, match="1 of 1 rows failed"):
        rp.sweep(workbook("xlsxwriter", table), [0.5], tmp_path, engine=SMALL)
