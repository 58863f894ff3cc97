import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import roughpricer as rp
from tests.quotes.chains import (
    DIVIDEND,
    EXPIRIES,
    RATE,
    SPOT,
    STRIKES,
    TODAY,
    assert_true_market,
    chain,
    csv,
    read,
    side_by_side,
    true_vol,
)

RATES = {"spot": SPOT, "rate": RATE, "dividend": DIVIDEND}


def symbols(table, root="SPXW"):
    return [f"{root}{r.expiry:%y%m%d}{r.type}{r.strike * 1000:08d}" for r in table.itertuples()]


def test_a_long_table_gives_forwards_and_discounts_by_parity():
    quotes = rp.read_quotes(chain())
    assert_true_market(quotes)
    frame = quotes.to_frame()
    assert_allclose(frame["discount"], np.exp(-RATE * frame["maturity"]), rtol=1e-6)
    assert ((frame["kind"] == "put") == (frame["strike"] < frame["forward"])).all()
    assert ((frame["bid_vol"] < frame["vol"]) & (frame["vol"] < frame["ask_vol"])).all()
    assert quotes.date == TODAY and "parity" in str(quotes)


def test_paths_open_files_and_workbooks(tmp_path):
    (tmp_path / "q.txt").write_text(csv(chain(), sep="\t"))
    with pd.ExcelWriter(tmp_path / "q.xlsx") as book:
        pd.DataFrame({"notes": ["nothing here"]}).to_excel(book, sheet_name="about")
        chain().to_excel(book, sheet_name="chain", startrow=2, startcol=1, index=False)
    for source in (tmp_path / "q.txt", str(tmp_path / "q.xlsx"), io.StringIO(csv(chain()))):
        assert_true_market(rp.read_quotes(source))


@pytest.mark.parametrize(
    ("order", "header"),
    [
        ("bid_c ask_c strike bid_p ask_p", "Bid,Ask,Strike,Bid,Ask"),
        ("bid_c ask_c strike ask_p bid_p", "Bid,Ask,Strike,Ask,Bid"),
        ("bid_p ask_p strike bid_c ask_c", "Bid,Ask,Strike,Bid,Ask"),
        ("bid_c ask_c strike bid_p ask_p", " [C_BID], [C_ASK], [STRIKE], [P_BID], [P_ASK]"),
        ("ask_p bid_p strike ask_c bid_c", "Put Offer,Put Bid,Strike Price,Call Offer,Call Bid"),
    ],
)
def test_calls_and_puts_side_by_side(order, header):
    body = csv(side_by_side(chain())[["expiry", *order.split()]], header=False)
    quotes = read(f"INDEX,Last: 4000.00\nDate: January 15 2026\nExpiration Date,{header}\n{body}")
    assert_true_market(quotes)
    assert quotes.market.spot == SPOT


def test_a_banner_above_each_block():
    blocks = [
        f"Expiry: {expiry:%d %b %Y}\nCall Bid,Call Ask,Strike,Put Bid,Put Ask\n"
        + csv(block[["bid_c", "ask_c", "strike", "bid_p", "ask_p"]], header=False)
        for expiry, block in side_by_side(chain()).groupby("expiry")
    ]
    assert_true_market(read("\n".join(blocks), date=TODAY))


@pytest.mark.parametrize("dropped", [[], ["strike"]])
def test_expiry_and_type_only_in_the_symbol(dropped):
    table = chain()
    table = table.assign(
        contractSymbol=symbols(table), impliedVolatility=1e-5, lastTradeDate="2025-11-03"
    )
    table = table.drop(columns=["date", "expiry", "type", *dropped])
    assert_true_market(read(table.to_csv(), date="2026-01-15"))
    with pytest.raises(ValueError, match=r"date of the quotes is not given.*--date"):
        read(csv(table))


def test_compact_dates_and_strikes_in_thousandths():
    table = chain().assign(strike=lambda t: t["strike"] * 1000)
    for name in ("date", "expiry"):
        table[name] = [f"{day:%Y%m%d}" for day in table[name]]
    table.columns = ["date", "exdate", "strike_price", "cp_flag", "best_bid", "best_offer"]
    assert_true_market(read(csv(table)))


def test_bids_and_asks_that_are_vols():
    frame = rp.read_quotes(chain()).to_frame()
    table = {"Texp": frame["maturity"], "Strike": frame["strike"], "Fwd": frame["forward"]}
    table |= {"Bid": frame["vol"] - 0.002, "Ask": frame["vol"] + 0.002}
    assert_true_market(read(csv(pd.DataFrame(table))))


def test_calls_only_name_all_that_is_missing_at_once():
    table = chain().query("type == 'C'")
    table = table.assign(expiry=[(day - TODAY).days for day in table["expiry"]])
    text = csv(table[["strike", "bid", "ask", "expiry"]], sep=";", decimal=",")
    with pytest.raises(ValueError, match=r"--expiry-unit.*--kind.*--spot"):
        read(text)
    assert_true_market(read(text, kind="call", expiry_unit="days", **RATES))


def test_prices_in_coin_and_two_underlyings():
    table = chain()
    times = np.array([(day - TODAY).days / 365 for day in table["expiry"]])
    forwards = SPOT * np.exp((RATE - DIVIDEND) * times)
    coin = pd.DataFrame(
        {
            "timestamp": "2026-01-15T08:00:00Z",
            "instrument_name": [
                f"ETH-{r.expiry:%d%b%y}-{r.strike}-{r.type}".upper() for r in table.itertuples()
            ],
            "underlying_price": forwards,
            **{
                f"{side}_price": table[side] * np.exp(RATE * times) / forwards
                for side in ("bid", "ask")
            },
        }
    )
    text = csv(coin) + csv(coin, header=False).replace("ETH", "BTC")
    with pytest.raises(ValueError, match=r"2 underlyings, 'BTC', 'ETH'.*--underlying"):
        read(text)
    assert_true_market(read(text, underlying="eth"))


def test_morning_and_evening_settlements_stay_apart():
    table = chain(EXPIRIES[:1])
    both = pd.concat([table.assign(symbol=symbols(table, root)) for root in ("SPX", "SPXW")])
    frame = rp.read_quotes(both).to_frame().drop_duplicates("maturity")
    assert frame["settlement"].tolist() == ["AM", "PM"]
    assert_allclose(frame["maturity"] * 365, [64 - 6.5 / 24, 64])


@pytest.mark.parametrize("down", [EXPIRIES, ["64D", "337d"], [64 / 365, 337 / 365]], ids=str)
@pytest.mark.parametrize(
    "across", [STRIKES, [f"{k / 40:g}%" for k in STRIKES]], ids=["strikes", "moneyness"]
)
def test_grids(down, across):
    grid = pd.DataFrame([100 * true_vol(STRIKES)] * 2, index=down, columns=across)
    assert_true_market(read(grid.to_csv(), date=TODAY, **RATES))
    assert_true_market(rp.read_quotes(grid, date=TODAY, **RATES))


def test_a_grid_with_its_expiries_on_the_right():
    grid = pd.DataFrame([true_vol(STRIKES)] * 2, columns=STRIKES).assign(Tenor=["64d", "337d"])
    assert_true_market(read(csv(grid), **RATES))


def test_a_totals_row_is_text():
    assert_true_market(read(csv(chain()) + "Total,,158000,,9999.5,10001.5\n"))


def test_a_grid_with_strikes_down_and_forwards_given(tmp_path):
    grid = pd.DataFrame({tenor: true_vol(STRIKES) for tenor in ("64d", "337d")}, index=STRIKES)
    forwards = SPOT * np.exp((RATE - DIVIDEND) * np.array([64, 337]) / 365)
    pd.DataFrame({"Forward": forwards}).to_csv(tmp_path / "f.csv", index=False)
    for given in (forwards, {"337d": forwards[1], "64d": forwards[0]}, tmp_path / "f.csv"):
        assert_true_market(read(grid.to_csv(), spot=SPOT, forwards=given))
    with pytest.raises(ValueError, match="1 values for the file's 2 expiries"):
        read(grid.to_csv(), spot=SPOT, forwards=forwards[:1])


def test_unknown_headings_need_a_mapping():
    text = csv(chain().rename(columns={"strike": "Lvl", "bid": "Acheteur", "ask": "Vendeur"}))
    with pytest.raises(ValueError, match=r"'Lvl'.*--column"):
        read(text)
    assert_true_market(read(text, columns={"strike": "lvl", "bid": "Acheteur", "ask": 6}))


def test_a_grids_column_with_no_strike_is_named_as_left_out():
    text = "Expiry,about 90,100,110,120\n3m,25,22,20,19\n6m,24,22,21,20\n"
    quotes = rp.read_quotes(io.StringIO(text), spot=100, rate=0.0, dividend=0.0)
    assert len(quotes) == 6 and "left out = ['about 90']" in str(quotes)
