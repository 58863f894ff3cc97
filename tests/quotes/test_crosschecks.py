import io
import json

import numpy as np
import pandas as pd
import pytest

import roughpricer as rp
from roughpricer.cli import run
from roughpricer.model.black import black

TODAY = pd.Timestamp("2027-02-02")


def chain(rate=0.03, days=(45, 136)):
    rows = pd.MultiIndex.from_product(
        [days, ["call", "put"], np.arange(90, 112, 2.5)], names=["dte", "type", "strike"]
    ).to_frame(index=False)
    times, ends = rows["dte"].to_numpy() / 365, TODAY + pd.to_timedelta(rows["dte"], "D")
    signs = np.where(rows["type"] == "call", 1.0, -1.0)
    prices = np.exp(-rate * times) * black(
        np.log(100) + rate * times, np.log(rows["strike"].to_numpy()), 0.3 * times**0.5, signs
    )
    codes = (
        ends.dt.strftime("%y%m%d")
        + rows["type"].str[0].str.upper()
        + (1000 * rows["strike"]).map("{:08.0f}".format)
    )
    return rows.assign(
        date=str(TODAY.date()),
        expiry=ends.dt.strftime("%Y-%m-%d"),
        spot=100,
        bid=prices - 0.01,
        ask=prices + 0.01,
        symbol="ZED" + codes,
    )


def read(source, **options):
    quotes = rp.read_quotes(source, **options)
    rows = quotes.to_frame()
    assert rows["vol"].to_numpy() == pytest.approx(0.3, abs=5e-4)
    assert rows["maturity"].nunique() == 2
    return " ".join(quotes.assumptions)


PLAIN = chain().drop(columns=["symbol", "dte"])


@pytest.mark.parametrize(
    "names",
    [
        {"strike": "m_strike", "expiry": "m_expiry", "type": "m_right"},
        {
            "strike": "StrikePrc",
            "expiry": "expirDate",
            "spot": "stock_price_close",
            "bid": "best_bid_prc",
        },
        {"strike": "Ejercicio", "expiry": "Vencimiento", "type": "Tipo"},
    ],
)
def test_columns_are_known_by_their_parts_or_their_content(names):
    rows = PLAIN.rename(columns=names)
    read(rows.replace({"call": "Compra", "put": "Venta"}) if "Tipo" in rows else rows)


def test_symbols_are_found_under_any_heading():
    read(chain()[["symbol", "date", "bid", "ask"]].rename(columns={"symbol": "x17"}))


def test_a_leading_empty_cell_shifts_no_column():
    header, *lines = PLAIN.to_csv(index=False).splitlines()
    read(io.StringIO("\n".join([header, *(f",{line}" for line in lines)])))


def test_placeholders_are_dropped_before_a_source_is_chosen():
    rows = PLAIN.assign(close=1.3 * PLAIN["ask"])
    rows.loc[~rows["strike"].between(97, 103), ["bid", "ask"]] = -1
    assert "-1 in the bid column are no quotes" in read(rows)
    vols = PLAIN.drop(columns=["bid", "ask"]).assign(
        iv=np.where(PLAIN["strike"].between(97, 103), 0.3, 5)
    )
    assert "of 5 in the vol column" in read(vols, rate=0.03)


def test_the_count_of_days_decides_between_a_column_and_a_symbol():
    rows = chain()
    rows["expiry"] = rows["expiry"].str[:-2] + "01"
    with pytest.warns(UserWarning, match="by its symbol; the column is used"):
        rp.read_quotes(rows.drop(columns="dte"))
    assert "sides with the symbol" in read(rows)


def test_a_download_after_midnight_is_the_last_sessions():
    assert "that of the download" in read(
        PLAIN.assign(date="2027-02-03 02:48:10", last_trade_time="2027-02-02T15:41:07")
    )


@pytest.mark.slow
def test_a_rates_unit_is_checked_or_doubted():
    puts = chain(0.002).query("type == 'put'").assign(rate=0.2)
    assert "rate column is in percent" in read(puts.assign(iv=0.3))
    with pytest.warns(UserWarning, match="pass rate=0.002"):
        rp.read_quotes(puts)
    with pytest.warns(UserWarning, match="rate is 9.00%, but its prices .* give 3.00%"):
        read(PLAIN.assign(rate=0.09))


def test_parity_overrules_a_forward_that_is_only_the_spot():
    with pytest.warns(UserWarning, match="forwards contradict put-call parity"):
        read(PLAIN.assign(forward=100))


@pytest.mark.parametrize("name", ["chain.csv", "before_the_vix_spike.csv"])
def test_a_file_that_names_no_underlying_is_read_whole_with_a_warning(tmp_path, name):
    PLAIN.to_csv(tmp_path / name, index=False)
    with pytest.warns(UserWarning, match="'ZED' picks nothing out"):
        quotes = rp.read_quotes(tmp_path / name, underlying="ZED")
    pd.testing.assert_frame_equal(quotes.to_frame(), rp.read_quotes(PLAIN).to_frame())
    assert "VIX" not in str(quotes)


def test_a_vix_chain_with_no_futures_is_read_with_a_warning():
    grid = pd.DataFrame({"tenor": ["1m", "3m"], "90%": 80, "100%": 90})
    with pytest.warns(UserWarning, match="pass the futures as forwards"):
        quotes = rp.read_quotes(grid, spot=15, rate=0.0, underlying="VIX")
    assert quotes.to_frame()["forward"].tolist() == [15] * 4


def test_a_vix_chains_forwards_are_futures():
    assert "each forward is a future" in read(PLAIN.assign(spot=60, underlying="VIX"))


def test_deltas_may_be_inside_a_grids_headings():
    grid = pd.DataFrame({"tenor": ["1m", "3m"], "iv_25d_put": 30, "iv_atm": 30, "iv_25d_call": 30})
    read(grid, spot=100, rate=0.0)


def test_futures_and_options_may_be_separate_lists_with_only_names():
    options = [
        {"id": f"BTC-{day}-{k}-C", "mark_iv": 30}
        for day in ("26MAR27", "25JUN27")
        for k in (50000, 60000, 70000)
    ]
    futures = [
        {"id": "BTC-26MAR27", "mark_price": 60500},
        {"id": "BTC-25JUN27", "mark_price": 61500},
    ]
    text = json.dumps({"futures": futures, "options": options})
    assert "price of its future" in read(io.StringIO(text), date="2027-02-02")


def test_an_unknown_ending_says_that_it_gets_text(tmp_path, capsys):
    assert (
        run(["smile", "--paths", "64", "--steps", "8", "--out", str(tmp_path / "smile.cvs")]) == 0
    )
    assert "the ending .cvs names no format" in capsys.readouterr().err


def american(strikes, sign, time, rate, cash, steps=600):
    """Cox, Ross and Rubinstein's tree, on the spot less its dividends."""
    dt, up = time / steps, np.exp(0.3 * (time / steps) ** 0.5)
    chance, values = (np.exp(rate * dt) - 1 / up) / (up - 1 / up), 0

    def owed(now):
        return sum(d * np.exp(-rate * (t - now)) for t, d in cash.items() if now < t <= time)

    for step in range(steps, -1, -1):
        spots = (100 - owed(0)) * up ** np.arange(-step, step + 1, 2.0)[:, None] + owed(step * dt)
        held = (
            0
            if step == steps
            else np.exp(-rate * dt) * (chance * values[1:] + (1 - chance) * values[:-1])
        )
        values = np.maximum(held, sign * (spots - strikes))
    return values[0]


@pytest.mark.slow
@pytest.mark.parametrize("cash", [{}, {0.3: 2.0, 0.8: 2.0}])
def test_american_prices_give_their_vols_and_forwards(cash):
    strikes = np.arange(70, 135, 5.0)
    rows = pd.concat(
        pd.DataFrame(
            {
                "years": time,
                "strike": strikes,
                "type": kind,
                "price": american(strikes, sign, time, 0.06, cash),
                "spot": 100,
            }
        )
        for time in (0.4, 1.5)
        for kind, sign in (("call", 1), ("put", -1))
    )
    found = rp.read_quotes(rows.assign(style="American"), rate=0.06, cash_dividends=cash).to_frame()
    times = found["maturity"]
    forwards = (100 - sum(d * np.exp(-0.06 * t) * (t <= times) for t, d in cash.items())) * np.exp(
        0.06 * times
    )
    assert found["vol"].to_numpy() == pytest.approx(0.3, abs=1e-3)
    assert found["forward"].to_numpy() == pytest.approx(forwards.to_numpy(), rel=5e-4)
    if not cash:
        with pytest.warns(UserWarning, match="exercise='american'"):
            assert (rp.read_quotes(rows, rate=0.06).to_frame()["vol"] - 0.3).abs().max() > 0.005


def american_chain(cash, days=(11, 39, 102), rate=0.04):
    strikes = np.arange(80, 122.5, 2.5)
    parts = (
        pd.DataFrame(
            {"expiry": TODAY + pd.Timedelta(days=count), "strike": strikes, "type": kind}
        ).assign(mid=american(strikes, sign, count / 365, rate, cash, steps=800))
        for count in days
        for kind, sign in (("call", 1), ("put", -1))
    )
    rows = pd.concat(parts, ignore_index=True).query("mid > 0.05")
    spread = {"bid": rows["mid"] - 0.015, "ask": rows["mid"] + 0.015}
    return rows.drop(columns="mid").assign(date=TODAY, spot=100, **spread)


@pytest.mark.slow
def test_calls_that_are_exercised_before_a_dividend_are_noticed_and_then_read():
    cash = {25 / 365: 2.0}
    rows = american_chain(cash)
    with pytest.warns(UserWarning, match="calls before a dividend.*exercise='american'"):
        rp.read_quotes(rows, rate=0.04)
    with pytest.warns(UserWarning, match="dividend that is 11 to 39 days away.*cash_dividends"):
        rp.read_quotes(rows, rate=0.04, exercise="american")
    quotes = rp.read_quotes(rows, rate=0.04, exercise="american", cash_dividends=cash)
    assert quotes.to_frame()["vol"].to_numpy() == pytest.approx(0.3, abs=1e-3)


@pytest.mark.parametrize("rate", [-0.02, 0.0, 0.1])
def test_a_european_chain_shows_no_early_exercise_at_any_rate(rate):
    assert "exercise" not in read(chain(rate, days=(45, 1_000)))


@pytest.mark.parametrize("kinds", [["call", "put"], ["put"]])
def test_a_dividend_that_is_due_soon_is_no_stale_spot(kinds):
    left = 100 - 3 * np.exp(-0.03 * 2 / 365)
    rows = chain(days=(9, 45))[["date", "expiry", "type", "strike", "bid", "ask", "spot"]]
    rows[["strike", "bid", "ask"]] *= left / 100
    rows = rows[rows["type"].isin(kinds)]
    read(rows, rate=0.03, cash_dividends={"2027-02-04": 3})
    market = rp.read_quotes(rows, rate=0.03, cash_dividends={"2027-02-04": 3}).market
    assert market.spot == market.close == 100
    assert market.forward(["1d", "3d"]) == pytest.approx([100, 97], abs=0.03)


def test_the_style_of_a_quote_that_is_dropped_does_not_count():
    rows = pd.concat([PLAIN.assign(style="E"), PLAIN[:1].assign(style="A", strike=50, bid=0)])
    assert "American" not in read(rows)
