"""A row is valued only if its underlying, side, size and multiplier are all understood."""

import io

import pytest

import roughpricer as rp
from roughpricer.cli import run

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MODEL, MARKET = rp.RoughBergomi(0.2, 0.0, 0.0, 0.04), rp.Market(80, date="2027-02-01")
ENGINE = rp.MonteCarlo(paths=64, steps=4, backend="numpy")
NAMES = {"CALL": "ZED270618C00085000", "PUT": "ZED270319P00075000"}


def valued(text, **options):
    """Value a table whose lines end in a bar."""
    content = io.StringIO(text.format(**NAMES).replace("|", "\n"))
    return rp.book(MODEL, content, market=MARKET, engine=ENGINE, **options)


def assert_rows(text, expected, **options):
    """Check each row's quantity; or, for a text, that the row is set aside with it."""
    book = valued(text, **options)
    rows = book.to_frame()
    assert len(rows) == len(expected)
    for row, wanted in zip(rows.itertuples(), expected, strict=True):
        if isinstance(wanted, str):
            assert row.status.startswith("failed") and wanted in row.status
        else:
            assert not row.status.startswith("failed") and row.quantity == pytest.approx(wanted)
    is_complete = not any(isinstance(wanted, str) for wanted in expected)
    assert book.value.status.startswith("incomplete") != is_complete


@pytest.mark.parametrize("heading", ["Side", "Action", "Type", "B/S"])
@pytest.mark.parametrize(
    ("word", "expected"),
    [
        *((word, -200) for word in ("Sell", "S", "SELL_TO_OPEN", "Sell Short", "STC")),
        *((word, 200) for word in ("BOT", "L", "Buy to Cover", "Market buy")),
        *((word, word) for word in ("Written", "SS", "Cancel Buy", "Buy CXL", "Close Long", "2")),
    ],
)
def test_a_side_is_known_or_sets_its_row_aside(heading, word, expected):
    assert_rows(f"Symbol,{heading},Qty|{{CALL}},{word},2|{{PUT}},Sell,3", [expected, -300])


CASES = {
    "a sentence": (
        "Action,Symbol,Qty|YOU SOLD OPENING TRANSACTION,{CALL},2|Bought 3 ZED @ 1.5,{PUT},3|"
        "Sell ZED,ZED,7",
        [-200, 300, -7],
    ),
    "no side among purchases": ("Action,Symbol,Qty|Buy,{CALL},2|,{PUT},3", [200, "no side"]),
    "a side beside a class": ("Symbol,Type,Qty|{CALL},Short Equity Option,2", [-200]),
    "two sides": ("Symbol,Side,Action,Qty|{CALL},Long,Sell,2", ["both long and short"]),
    "a view": ("Symbol,Qty,Idea|{CALL},2,Short Vol|{PUT},3,Short Vol", [200, 300]),
    "a tax term": ("Symbol,Qty,Term|{CALL},-2,Long|{PUT},3,Short", [-200, 300]),
    "a view beside a side": ("Symbol,Side,Qty,Bias|{CALL},Buy,2,Short", [200]),
    "two sizes": ("Symbol,Long Qty,Short Qty|{CALL},0,2|{PUT},3,", [-200, 300]),
    "other tickers": (
        "Symbol,Qty|ZED,5|YAK,6|ABCXX,7|ZED.B,8|{CALL},-2",
        [5, "'YAK'", "'ABCXX'", "'ZED.B'", -200],
    ),
    "tickers under any heading": (
        "Security,Type,Qty|YAK,Stock,6|ZED,Stock,5|{CALL},,1",
        ["YAK", 5, 100],
    ),
    "tickers as instruments": (
        "Instrument,Description,Trans Code,Quantity|ZED,Zed Inc,Buy,5|YAK,Yak Inc,Buy,6|"
        "ZED,ZED 6/18/2027 Call $85.00,STO,2",
        [5, "'YAK'", -200],
    ),
    "options on two": (
        "Symbol,Qty|{CALL},1|YAK270618C00085000,1",
        ["pass underlying='ZED'", "pass underlying='YAK'"],
    ),
    "only a fund": ("Symbol,Type,Qty|ABCXX,Cash,7", ["'ABCXX'"]),
    "no ticker": ("Symbol,Description,Qty|,Sweep Fund,900|{CALL},,1", ["has no type", 100]),
    "an unread option": (
        "Symbol,Description,Type,Qty|ZED JUN27 85 C,,,2|ZED,CALL ZED $85 EXP JUNE,,2|"
        "ZED,,Equity Option,2|{CALL},,,1",
        ["has no type"] * 3 + [100],
    ),
    "two symbols": ("Symbol,Description,Qty|{CALL},{PUT},1", ["its symbol says"]),
    "a cash account": ("Symbol,Qty,Type|ZED,5,Cash|USD,900,Cash|{CALL},-2,Margin", [5, -200]),
    "shares alone": ("Symbol,Qty,Type|ZED,5,Cash", [5]),
    "a desk's cash": ("type,underlying,maturity,qty|cash,ZED,,900|forward,ZED,1y,2", [2]),
    "futures": (
        "Symbol,Type,Contracts,Expiry,Multiplier|ZED,future,2,1y,|ZED,future,2,1y,50|"
        "VIX,future,2,1m,",
        ["size of this future", 100, "size of this future"],
    ),
    "a desk's future": ("type,quantity,maturity|future,2,1y", [2]),
    "an adjusted contract": ("Symbol,Underlying,Qty|ZED1270618C00085000,ZED,2", ["adjusted"]),
    "contracts or units": (
        "Action,Symbol,Type,Strike,Expiry,Qty|Sell to Open,ZED,Call,85,1y,2",
        ["whether its size counts contracts"],
    ),
    "money": ("Symbol,Amount|{CALL},$410", ["is money"]),
    "an exercise": (
        "Action,Symbol,Description,Qty|Buy,{CALL},,2|Sell,{PUT},,1|"
        ",{CALL},Removal due to exercise,2|Buy,ZED,Exercise,200",
        ["undoes", -100, "exercise", 200],
    ),
    "an assignment": ("Symbol,Event,Qty|{PUT},Opened,-1|{PUT},ASSIGNMENT,1", ["undoes", "ASSIGN"]),
    "a closing exercise": (
        "Action,Symbol,Description,Qty|BTO,{CALL},,2|SELL_TO_CLOSE,{CALL},Exercise,2",
        [200, -200],
    ),
    "a cancellation": ("Action,Symbol,Qty|Buy,{CALL},2|Cancel Buy,{CALL},2", ["undoes", "Cancel"]),
    "a desk's status": (
        "type,strike,maturity,qty,state,notes|call,80,1y,1,Cancelled,|call,80,1y,2,Live,exercise?|"
        "call,80,2027-01-15,3,Expired,",
        ["Cancelled", 2, 3],
    ),
    "lots": (
        "Symbol,Qty,Detail|{CALL},-3,Summary|{CALL},-1,Lot|{CALL},-2,Lot|{CALL},5,Closed Lot|"
        "{PUT},1,Lot|{PUT},1,Lot",
        [-300, 100, 100],
    ),
    "lots that do not add up": (
        "Symbol,Qty,Detail|{CALL},3,Summary|{CALL},1,Lot",
        ["300 and 100"] * 2,
    ),
    "a total by symbol": ("Account,Symbol,Qty|A,{CALL},1|B,{CALL},2|Total,{CALL},3", [300]),
    "sections": (
        "Symbol,Qty,Price|ZED,5,80|Options|Price,Quantity,Description|1.5,-2,{CALL}",
        [5, -200],
    ),
    "a vega notional": (
        "type,vega notional,quantity,strike,maturity|var swap,100,,0.04,1y|vol swap,-100,,0.2,1y|"
        "var swap,100,25000,0.04,1y|var swap,100,1,0.04,1y|var swap,100,,20,1y",
        [25_000, -10_000, 25_000, "vega notional gives 25000", "as a variance"],
    ),
    "a counterparty": ("type,strike,maturity,qty,client|call,80,1y,1,Total|call,80,1y,1,B", [1, 1]),
    "an account's name": (
        "Account,Symbol,Qty|Total Return,ZED,5|Total,ZED,-2|B,{CALL},1",
        [5, 100],
    ),
    "two accounts": ("Account,Symbol,Qty,Detail|A,{CALL},2,Summary|B,{CALL},2,Lot", [200, 200]),
    "shares with no size": (
        "Symbol,Qty,Value|ZED,#REF!,400|ZED,,400|ZED|ABCXX,,9|{CALL},1,",
        ["spreadsheet's error", "quantity is missing", 100],
    ),
    "shares beside contracts": ("Symbol,Shares,Contracts|ZED,5,|{CALL},,2", [5, 200]),
    "a symbol and its terms": ("Symbol,Strike,Qty|{CALL},85,-2", ["counts contracts"]),
    "a desk's symbol": ("type,strike,maturity,qty,occ|call,85,2027-06-18,10,{CALL}", [10]),
    "a desk's stock with no size": ("type,underlying,qty|stock,,5|stock,,", [5, "is missing"]),
    "a symbol and its units": ('Symbol,Strike,Qty|{CALL},85,-200|{PUT},75,"1,000"', [-200, 1000]),
    "other securities": (
        "Symbol,Description,Qty|ZED PRA,,1|ZED/WS,,1|ZED Total,,1|ZED,ZED 4% NOTES DUE 2030,1|"
        "ZED US Equity,,5|ZED Jun 18 '27 $85 Call,,1|ZED 270618 C 85.00,,2|"
        "ZED 18 JUN 27 85 CALL,,3",
        ["'ZED PRA'", "'ZED/WS'", "no type", "no type", 5, 100, 200, 300],
    ),
    "orders": (
        "Symbol,Side,Qty,Status|{CALL},Buy,2,Filled|{CALL},Buy,1,Cancelled|ZED,Buy,5,Open",
        [200, "status is 'Cancelled'", "status is 'Open'"],
    ),
    "a journal": ("Symbol,Side,Qty,Status|{CALL},Buy,2,Open|{PUT},Buy,1,Closed", [200, "Closed"]),
    "a statement": (
        "Statement for 1 since 1/1/27|Held,Symbol,Qty,Mult|Held,{CALL},-2,10|"
        "Trades,Side,Symbol,Qty|Trades,Sell,{PUT},4|"
        "Gains,Kind of gain,Symbol,Prior|Gains,Paper,ZED,9",
        [-20, "not one of holdings", "not one of holdings"],
    ),
    "hints of a sale": (
        "Symbol,Qty,Market Value,Description|{CALL},1,-90,|{CALL},1,,Sold 1 @ 2|ZED,5,400,|"
        "Short Positions|{PUT},1,,",
        ["may be short", "may be short", 5, "may be short"],
    ),
    "a side beside a kind of trade": ("Symbol,Side,Qty,Transaction|{CALL},Sell,2,Trade", [-200]),
    "no quantity": ("type,strike,maturity|call,80,1y", [1]),
}


@pytest.mark.parametrize("name", CASES)
def test_each_row_is_right_or_is_set_aside(name):
    assert_rows(*CASES[name])


def test_a_side_under_an_unknown_heading_is_pointed_out_and_can_be_turned_off():
    text = "Symbol,Qty,Way|{CALL},2,Short"
    with pytest.warns(UserWarning, match="'Way' is taken for the side"):
        assert_rows(text, [-200])
    assert_rows(text, [200], columns={"label": "Way"})


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (CASES["options on two"][0], {"underlying": "yak"}, ["the book is on YAK", 100]),
        (CASES["contracts or units"][0], {"columns": {"contracts": "Qty"}}, [-200]),
        (CASES["contracts or units"][0], {"columns": {"units": "Qty"}}, [-2]),
        ("Symbol,Type,Qty|{CALL},IRA,2", {"columns": {"label": ["Type"]}}, [200]),
        (
            "Depot|Titel,Art,Basis,Verfall,Stueck,Faktor,Sinn,Size|ZED,Put,75,1y,3,10,Sell,999",
            {
                "columns": {"underlying": "titel", "kind": "Art", "strike": "Basis", "expiry": 4}
                | {"quantity": "Stueck", "multiplier": "Faktor", "side": "Sinn"}
            },
            [-30],
        ),
        ("Held,Name|-2,{CALL}|5,ZED", {"columns": {"symbol": 2, "quantity": 1}}, [-200, 5]),
        ("-2,{CALL}|5,ZED", {"columns": {"symbol": 2, "quantity": 1}}, [-200, 5]),
        ("Name,Held|ZED,5", {"columns": {"symbol": "Name", "quantity": "Held"}}, [5]),
    ],
)
def test_an_argument_settles_a_layout(text, options, expected):
    assert_rows(text, expected, **options)


@pytest.mark.parametrize(
    ("columns", "message"),
    [({"wieght": "Qty"}, "role 'wieght'"), ({"qty": "Held"}, "'held'"), ("Qty", "must map")],
)
def test_a_wrong_mapping_is_named(columns, message):
    with pytest.raises(ValueError, match=message):
        valued("Symbol,Qty|{CALL},2", columns=columns)


def test_strict_makes_an_incomplete_total_the_exit_status(tmp_path, capsys):
    trades, out = tmp_path / "trades.csv", tmp_path / "risk.csv"
    trades.write_text("Name,Held\nZED,5\nYAK,6\n")
    line = ["book", str(trades), "--column", "symbol=Name", "--column", "shares=2", "--spot", "80"]
    assert run([*line, "--underlying", "ZED"]) == 0
    assert run([*line, "--underlying", "ZED", "--strict", "--out", str(out)]) == 1
    assert "incomplete: 1 of 2" in capsys.readouterr().out and "ZED" in out.read_text()
    trades.write_text("Name,Held\nZED,5\n")
    assert run([*line, "--strict"]) == 0
