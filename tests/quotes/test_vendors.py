"""Made-up files in the layouts of vendors whose downloads are easy to misread."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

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
from tests.quotes.test_layouts import RATES, symbols

TIMES = np.array([64, 337]) / 365
FORWARDS = SPOT * np.exp((RATE - DIVIDEND) * TIMES)


def with_mids():
    return chain().assign(mid=lambda table: (table["bid"] + table["ask"]) / 2)


def workbook(sheets, **options):
    file = io.BytesIO()
    with pd.ExcelWriter(file) as book:
        for name, table in sheets.items():
            table.to_excel(book, sheet_name=name, index=False, **options)
    return file.getvalue()


def out_of_hours():
    table = with_mids()
    placeholders = np.resize([1e-5, 0.031259, 0.062509, 0.125009], len(table))
    columns = {"contractSymbol": symbols(table), "lastTradeDate": "2026-01-15 19:00:07+00:00"}
    return pd.DataFrame(
        columns
        | {"lastPrice": table["mid"], "bid": 0.0, "ask": 0.0, "impliedVolatility": placeholders}
    )


@pytest.mark.parametrize("quoted", [0, 8])
def test_out_of_hours_the_last_trades_are_used_with_a_warning(quoted):
    table = out_of_hours()
    table.loc[: quoted - 1, ["bid", "ask"]] = 1, 2
    table.loc[9, "lastTradeDate"] = "2025-11-03 15:00:00+00:00"
    with pytest.warns(
        UserWarning, match="zero, as they are out of hours.*placeholders.*last trades"
    ):
        quotes = read(csv(table), date=TODAY)
    assert_true_market(quotes, count=19)
    assert quotes.dropped["stale"] == 1


@pytest.mark.parametrize(
    ("recent", "old", "options"),
    [
        (["16/01/2026"], "05/01/2026", {}),
        (["09/01/2026", "08/01/2026"], "03/11/2025", {"day_first": True}),
    ],
)
def test_last_trades_are_dated_with_the_day_first_if_the_file_is(recent, old, options):
    table = out_of_hours()
    table["lastTradeDate"] = [recent[row % len(recent)] for row in range(len(table))]
    table.loc[9, "lastTradeDate"] = old
    with pytest.warns(UserWarning, match="last trades"):
        quotes = read(csv(table), date=TODAY, **options)
    assert quotes.dropped["stale"] == 1
    assert_true_market(quotes, count=19)


@pytest.mark.parametrize("scale", [1, 100])
def test_placeholders_alone_are_refused_and_a_flat_smile_is_not(scale):
    table = out_of_hours().drop(columns="lastPrice")
    table["impliedVolatility"] = (scale * table["impliedVolatility"]).round(5 if scale == 1 else 2)
    with pytest.raises(ValueError, match=r"all bids and asks are zero.*placeholders"):
        read(csv(table), date=TODAY, **RATES)
    flat = table.drop(columns=["bid", "ask"]).assign(impliedVolatility=0.25 * scale)
    assert set(read(csv(flat), date=TODAY, **RATES).to_frame()["vol"]) == {0.25}


def test_a_grid_that_gives_its_date_and_spot_once_keeps_its_rows_and_forwards():
    labels = {
        "Act Date": [TODAY, None],
        "Spot": [SPOT, None],
        "Expiry": ["2M", "11M"],
        "Exp Date": EXPIRIES,
    }
    vols = {f"{strike / 40:g}%": 100 * true_vol(strike) for strike in STRIKES}
    grid = pd.DataFrame(labels | {"Risk Free": 4.0, "ImplFwd": FORWARDS} | vols)
    for content in (workbook({"Mid": grid}), csv(grid)):
        quotes = read(content)
        assert_true_market(quotes)
        assert (quotes.date, quotes.market.spot, quotes.dropped) == (TODAY, SPOT, {})


def test_a_premium_in_money_is_not_the_price_and_each_side_has_its_type():
    rows = [
        f'Call,{r.mid_c}s,"{50 * r.mid_c:,.2f}","{r.strike:,.2f}",'
        f'Put,{r.mid_p}s,"{50 * r.mid_p:,.2f}"'
        for r in side_by_side(with_mids())[:10].itertuples()
    ]
    text = "\n".join(["Type,Last,Premium,Strike,Type,Last,Premium", *rows, "Downloaded today"])
    with pytest.warns(UserWarning, match="'Premium' is 50 times the price"):
        quotes = read(text, date=TODAY, expiry=EXPIRIES[0])
    assert_allclose(quotes.to_frame()["vol"], true_vol(STRIKES), atol=1e-5)
    assert quotes.dropped == {"not a quote": 1, "in the money": 10}


def test_banners_that_count_from_the_day_before_correct_the_title():
    blocks = [
        f"{expiry:%d %b %y}  ({(expiry - TODAY).days})  100\nBID,ASK,Exp,Strike,BID,ASK\n"
        + csv(
            block.assign(expiry=f"{expiry:%d %b %y}")[
                ["bid_c", "ask_c", "expiry", "strike", "bid_p", "ask_p"]
            ],
            header=False,
        )
        for expiry, block in side_by_side(chain()).groupby("expiry")
    ]
    text = (
        "Stock quote and option quote for XYZ on 1/16/26 00:41:09\nUNDERLYING\nLAST,LX\n4000,P\n"
        + "\n".join(blocks)
    )
    quotes = read(text)
    assert_true_market(quotes)
    assert (quotes.date, quotes.market.spot) == (TODAY, SPOT)
    with pytest.warns(UserWarning, match="counts 64 days to an expiry that is 63 days"):
        read(text, date="2026-01-16")


def old_cboe(row):
    letter = chr(ord("A") + row.expiry.month - 1 + 12 * (row.type == "P"))
    return f"{row.expiry:%y %b} {row.strike:.2f} (XYZ{row.expiry:%y%d}{letter}{row.strike}-E)"


@pytest.mark.parametrize(
    "spell",
    [
        old_cboe,
        lambda r: f"XYZ|{r.expiry:%Y%m%d}|{r.strike:.2f}{r.type}",
        lambda r: f"XYZ US {r.expiry:%m/%d/%y} {r.type}{r.strike} Index",
    ],
    ids=["old Cboe", "Barchart", "Bloomberg"],
)
def test_symbols_give_all_that_the_columns_leave_open(spell):
    table = chain()
    days = [(expiry - TODAY).days for expiry in table["expiry"]]
    table = table[["bid", "ask"]].assign(
        Symbol=list(map(spell, table.itertuples())), timetoMaturity=days
    )
    assert_true_market(read(csv(table), date=TODAY))


def test_symbols_settle_the_order_of_day_and_month():
    table = chain([datetime.date(2026, 3, 6)]).drop(columns="date")
    quotes = read(csv(table.assign(symbol=symbols(table), expiry="06/03/2026")), date=TODAY)
    assert set(quotes.to_frame()["expiry"]) == {"2026-03-06"}


def test_cboes_old_download():
    table = chain()
    table = side_by_side(table.assign(name=list(map(old_cboe, table.itertuples()))))
    body = csv(table[["name_c", "bid_c", "ask_c", "name_p", "bid_p", "ask_p"]], header=False)
    quotes = read(
        f"XYZ (XYZ INDEX),4000,+1.15,\nJan 15 2026 @ 15:12 ET,\nCalls,Bid,Ask,Puts,Bid,Ask\n{body}"
    )
    assert_true_market(quotes)
    assert quotes.market.spot == SPOT


@pytest.mark.parametrize(
    "headings",
    [
        "TradDt XpryDt StrkPric OptnTp SttlmPric ClsPric TckrSymb",
        "TIMESTAMP EXPIRY_DT STRIKE_PR OPTION_TYP SETTLE_PR CLOSE SYMBOL",
    ],
)
def test_a_daily_file_with_futures_and_stale_closes(headings):
    table = (
        with_mids()
        .assign(type=lambda t: t["type"] + "E", close=5.0, name="XYZ")
        .drop(columns=["bid", "ask"])
    )
    table = pd.concat([table, table[:2].assign(strike=0, type="XX"), table[:9].assign(name="ABC")])
    quotes = read(csv(table.set_axis(headings.split(), axis=1)), underlying="XYZ")
    assert_true_market(quotes)
    assert quotes.dropped == {"other underlying": 9, "not an option": 2, "in the money": 20}


def test_vols_take_their_forwards_from_the_last_prices():
    table = with_mids().drop(columns=["bid", "ask"]).rename(columns={"mid": "PX_LAST"})
    assert_true_market(
        read(csv(table.assign(IVOL_MID=100 * true_vol(table["strike"]), OPT_UNDL_PX=SPOT)))
    )


def test_a_sheet_for_each_expiry_or_type():
    table = side_by_side(chain()).rename(
        columns={"bid_c": "Call Bid", "ask_c": "Call Ask", "bid_p": "Put Bid", "ask_p": "Put Ask"}
    )
    by_expiry = {
        f"XYZ {e:%d%b%y}": part.drop(columns=["date", "expiry", "type_c", "type_p"])
        for e, part in table.groupby("expiry")
    }
    assert_true_market(read(workbook(by_expiry), date=TODAY))
    by_type = {
        name: part.drop(columns="type")
        for name, (_, part) in zip(("Calls", "Puts"), chain().groupby("type"), strict=True)
    }
    assert_true_market(read(workbook(by_type)))
    with pytest.raises(ValueError, match=r"several sheets hold quotes: 'Mon', 'Tue'.*--sheet"):
        read(workbook({"Mon": chain(), "Tue": chain()}))


def test_notes_beside_a_table_and_one_bad_sheet_stop_nothing():
    table = chain().assign(**{"": None, " ": None, "Rate": [9.0] + [None] * 39})
    bad = pd.DataFrame({"Tenor": ["1M"], "ATM": [20], "25RR": [1], "25BF": [0.2], "50": [3]})
    with pytest.warns(UserWarning, match="'FX' is left out, as the grid holds risk reversals"):
        assert_true_market(read(workbook({"FX": bad, "Quotes": table})))
    assert_true_market(
        read(csv(chain()).replace("\n", ",,,checked,12\n", 3).replace(",,,checked,12", "", 1))
    )


def test_headers_of_two_rows():
    body = csv(
        side_by_side(chain())[["expiry", "bid_p", "ask_p", "strike", "bid_c", "ask_c"]],
        header=False,
    )
    assert_true_market(
        read(f"Expiry,Puts,,Strike,Calls,\nDate,Bid,Ask,Price,Bid,Ask\n{body}", date=TODAY)
    )


def test_two_days_grids_each_with_strikes_over_moneyness():
    def block(day, spot, shift):
        rows = [
            f"{e},{','.join(map(str, true_vol(STRIKES) + shift))},{f}"
            for e, f in zip(EXPIRIES, FORWARDS, strict=True)
        ]
        strikes, levels = (",".join(map(str, STRIKES * scale)) for scale in (spot / SPOT, 1 / SPOT))
        return "\n".join(
            [
                f"Date:,{day}",
                f"Spot: {spot},{strikes},Forward",
                f"Maturity,{levels}",
                *rows,
                "Average," + "0.2," * 10,
            ]
        )

    text = f"{block('2026-01-14', 3900, 0.05)}\n\n{block(TODAY, SPOT, 0)}\n"
    quotes = read(text, date=TODAY)
    assert_true_market(quotes)
    assert (quotes.market.spot, quotes.dropped["other date"]) == (SPOT, 20)
    with pytest.raises(ValueError, match=r"2 dates.*--date"):
        read(text)


def test_naming_a_column_does_not_turn_grids_off():
    grid = pd.DataFrame([true_vol(STRIKES)] * 2, columns=STRIKES).assign(
        Terme=FORWARDS, Echeance=EXPIRIES
    )
    assert_true_market(
        read(csv(grid), date=TODAY, spot=SPOT, columns={"forward": "Terme", "expiry": "Echeance"})
    )


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(
    "labels",
    [
        "Tenor,10P,25P,ATM,25C,10C",
        "Tenor,10D Put,25D Put,ATMF,25D Call,10D Call",
        "Delta,-0.1,-0.25,ATM,0.25,0.1",
    ],
)
def test_grids_by_delta(labels, turned):
    vols, (corner, *headings) = np.array([0.26, 0.23, 0.2, 0.19, 0.18]), labels.split(",")
    grid = pd.DataFrame([100 * vols] * 2, pd.Index(["64d", "337d"], name=corner), headings)
    quotes = read((grid.T.rename_axis(corner) if turned else grid).to_csv(), **RATES)
    frame = quotes.to_frame()
    deviations = frame["vol"] * np.sqrt(frame["maturity"])
    deltas = norm.cdf(deviations / 2 - frame["log_strike"] / deviations).reshape(2, 5)
    assert_allclose(frame["vol"], np.tile(vols, 2))
    assert_allclose(deltas[:, [0, 1, 3, 4]], [[0.9, 0.75, 0.25, 0.1]] * 2)
    assert_allclose(frame["strike"][2::5], FORWARDS)
    assert any("Black's forward deltas" in text for text in quotes.assumptions)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda t: t.assign(bid=t["bid"].where(t["strike"].isin([3900, 4000, 4100]), 0)),
            "most quotes are dropped",
        ),
        (
            lambda t: pd.concat(
                [t, *(t[:2].assign(expiry=f"2027-0{m}-15", bid=0) for m in (1, 2, 3))]
            ),
            "only 2 of the 5 expiries",
        ),
        (
            lambda t: t[["date", "expiry", "strike"]].assign(iv=0.002, forward=4000),
            "implausibly small",
        ),
        (lambda t: t.assign(iv=0.3), "own vols are 1.5"),
        (lambda t: t.assign(dte=[44] * 20 + [232] * 20), "counts 44 days"),
        (lambda t: t.assign(spot=3850), "the spot, 3850, looks stale.*spot=4000"),
    ],
)
def test_the_marks_of_a_misreading_get_a_warning(spoil, message):
    with pytest.warns(UserWarning, match=message):
        rp.read_quotes(spoil(chain()))


def test_a_refusal_says_what_was_recognised_and_what_is_missing():
    with pytest.raises(
        ValueError, match=r"has date = 'date', .*strike = 'strike'.* but no bid and ask.*--column"
    ):
        read(csv(chain().rename(columns={"bid": "X", "ask": "Y"})))


def test_vols_that_are_numbered_by_a_calls_delta():
    vols = {f"vol{delta}": 0.2 + (delta - 50) / 1000 for delta in (100, 90, 75, 50, 25, 10, 0)}
    rows = pd.DataFrame({"tradeDate": TODAY, "expirDate": EXPIRIES, **vols, "atmiv": 0.2})
    with pytest.warns(UserWarning, match="taken for calls' deltas"):
        frame = read(csv(rows), **RATES).to_frame()
    deviations = frame["vol"] * np.sqrt(frame["maturity"])
    deltas = norm.cdf(deviations / 2 - frame["log_strike"] / deviations)
    assert_allclose(deltas, [0.9, 0.75, 0.5, 0.25, 0.1] * 2)
    assert_allclose(frame["vol"], 0.15 + deltas / 10)


def test_a_forward_a_little_off_parity_gives_way():
    table = chain().assign(forward=np.repeat(FORWARDS, 20) + 8)
    with pytest.warns(UserWarning, match="contradict put-call parity"):
        assert_true_market(read(csv(table)))


def test_the_underlyings_own_row_gives_the_spot_and_the_date():
    table = with_mids().assign(date=np.resize(["2026-01-13", TODAY], 40), iv=None)
    table["iv"] = 100 * true_vol(table["strike"])
    index = pd.DataFrame({"date": [TODAY], "mid": SPOT})
    table = pd.concat([index, table], ignore_index=True).assign(ric=".IDX")
    names = {"date": "CF_DATE", "expiry": "EXPIR_DATE", "type": "PUTCALLIND", "ric": "Instrument"}
    names |= {"strike": "STRIKE_PRC", "mid": "CF_CLOSE", "iv": "IMP_VOLT"}
    quotes = read(table[list(names)].rename(columns=names).to_csv())
    assert_true_market(quotes)
    assert (quotes.date, quotes.market.spot) == (TODAY, SPOT)


@pytest.mark.parametrize(
    ("encoding", "call", "put"),
    [("gbk", "认购", "认沽"), ("cp932", "コール", "プット"), ("cp1251", "колл", "пут")],
)
def test_a_last_trading_day_ahead_and_types_in_another_code_page(encoding, call, put):
    table = with_mids().rename(columns={"expiry": "last_tradedate", "mid": "RT_SETTLE"})
    table = table.drop(columns=["bid", "ask"]).replace({"C": call, "P": put})
    table["expiredate"] = [(expiry - TODAY).days for expiry in table["last_tradedate"]]
    assert_true_market(read(csv(table).encode(encoding)))


def test_prices_in_coin_with_no_word_of_it_get_a_warning():
    table = chain().assign(forward=np.repeat(FORWARDS, 20))
    for side in ("bid", "ask"):
        table[side] *= np.repeat(np.exp(RATE * TIMES) / FORWARDS, 20)
    with pytest.warns(UserWarning, match="in coin.*pass values='coin'"):
        assert_true_market(read(csv(table)))
    assert_true_market(read(csv(table), values="coin"))
