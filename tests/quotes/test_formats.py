"""JSON, archives and Parquet, and the limits that hold for every format."""

import bz2
import gzip
import io
import json
import re
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

from tests.quotes.chains import DIVIDEND, RATE, SPOT, TODAY, assert_true_market, chain, csv, read
from tests.quotes.test_layouts import symbols
from tests.support import ROOT

TABLE = chain().astype({"date": str, "expiry": str})


def zipped(files):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def unix(day, hours=0):
    return pd.Timestamp(day, tz="UTC").timestamp() + 3_600 * hours


def yahoo():
    def rows(table):
        return [
            {"strike": {"raw": r.strike, "fmt": "x"}, "bid": r.bid, "ask": r.ask}
            for r in table.itertuples()
        ]

    options = [
        {
            "expirationDate": unix(expiry),
            "calls": rows(part.query("type == 'C'")),
            "puts": rows(part.query("type == 'P'")),
        }
        for expiry, part in chain().groupby("expiry")
    ]
    quote = {
        "bid": 3999,
        "ask": 4001,
        "regularMarketPrice": SPOT,
        "regularMarketTime": unix(TODAY, 20),
    }
    result = {"strikes": [1, 2], "quote": quote, "options": options}
    return json.dumps({"optionChain": {"result": [result], "error": None}})


def delayed_cboe():
    options = chain()[["bid", "ask"]].assign(option=symbols(chain())).to_dict("records")
    data = {"options": options, "current_price": SPOT, "bid": 1, "ask": 2, "symbol": "^SPX"}
    return json.dumps({"timestamp": "2026-01-15 21:00:00", "data": data})


def with_details():
    rows = [
        {
            "details": {
                "contract_type": r.type,
                "expiration_date": r.expiry,
                "strike_price": r.strike,
            },
            "last_quote": {"bid": r.bid, "ask": r.ask},
            "underlying_asset": {"price": SPOT},
        }
        for r in TABLE.itertuples()
    ]
    return json.dumps({"date": str(TODAY), "results": rows})


FORMATS = {
    **{
        f"JSON by {orient}": TABLE.to_json(orient=orient)
        for orient in ("records", "columns", "index", "split", "table")
    },
    "JSON lines": TABLE.to_json(orient="records", lines=True),
    "JSON lists": json.dumps(TABLE.to_dict("list")),
    "JSON in UTF-16": TABLE.to_json(orient="records", indent=1).encode("utf-16"),
    "Yahoo": yahoo(),
    "Cboe": delayed_cboe(),
    "nested rows": with_details(),
    "gzip": gzip.compress(csv(TABLE).encode()),
    "bzip2": bz2.compress(yahoo().encode()),
    "zip": zipped({"a/chain.csv": csv(TABLE), "__MACOSX/._chain.csv": "x", "readme.txt": "Hello"}),
    "zip by expiry": zipped({f"{e}.csv": csv(part) for e, part in TABLE.groupby("expiry")}),
    "Parquet": chain().to_parquet(),
}


@pytest.mark.parametrize("content", FORMATS.values(), ids=FORMATS)
def test_every_format_gives_the_same_market(content):
    quotes = read(content)
    assert_true_market(quotes)
    assert quotes.date == TODAY


def test_coin_options_take_their_forwards_from_a_list_of_futures():
    table = chain()
    times = np.array([(day - TODAY).days / 365 for day in table["expiry"]])
    forwards = SPOT * np.exp((RATE - DIVIDEND) * times)
    names = [f"ETH-{day:%d%b%y}".upper() for day in table["expiry"]]
    options = [
        {
            "instrument_name": f"{name}-{r.strike}-{r.type}",
            "bid_price": r.bid * scale,
            "ask_price": r.ask * scale,
        }
        for name, r, scale in zip(
            names, table.itertuples(), np.exp(RATE * times) / forwards, strict=True
        )
    ]
    prices = dict(zip(names, forwards, strict=True)) | {"ETH-PERPETUAL": SPOT}
    futures = [
        {"instrument_name": n, "bid_price": p - 1, "ask_price": p + 1} for n, p in prices.items()
    ]
    quotes = read(
        json.dumps({"as_of": "2026-01-15T08:00:00Z", "futures": futures, "options": options})
    )
    assert_true_market(quotes)
    assert (quotes.market.spot, quotes.dropped["not an option"]) == (SPOT, 3)


def test_parquet_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ValueError, match=r"pip install .*parquet"):
        read(FORMATS["Parquet"])


def xlsx(rows, *, part="worksheets/sheet1.xml", sheets=1, shared=""):
    entries = "".join(f'<sheet name="s{at}" sheetId="{at + 1}" r:id="r1"/>' for at in range(sheets))
    kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    space, target = f'xmlns:r="{kinds}"', f'Type="{kinds}/worksheet" Target="{part}"'
    return zipped(
        {
            "_rels/.rels": f'<Relationships><Relationship Id="r1" Type="{kinds}/officeDocument" '
            'Target="xl/workbook.xml"/></Relationships>',
            "xl/workbook.xml": f"<workbook {space}><sheets>{entries}</sheets></workbook>",
            "xl/_rels/workbook.xml.rels": f'<Relationships><Relationship Id="r1" {target}/>'
            "</Relationships>",
            "xl/sharedStrings.xml": f"<sst><si><t>{shared}</t></si></sst>",
            f"xl/{part}": f"<worksheet><sheetData>{rows}</sheetData></worksheet>",
        }
    )


def fit_with(**changes):
    document = json.loads((ROOT / "tests" / "data" / "fit_v1.json").read_text())
    document["model"]["xi"] |= changes
    return json.dumps(document)


FIRST, ONE = '<row r="1"><c r="A1"><v>1</v></c></row>', "<c><v>1</v></c>"
QUOTES, FIT = ["quotes", "{}"], ["smile", "--model", "{}"]
HOSTILE = {
    "shared text": (
        QUOTES,
        lambda: xlsx(
            f"<row>{'<c t={s}><v>0</v></c>' * 100}</row>".replace("{s}", '"s"') * 2_000,
            shared="x" * 32_000,
        ),
        "characters of text.*limit",
    ),
    "no references": (
        QUOTES,
        lambda: xlsx(f'{FIRST}<row r="900000">{ONE * 100}</row>'),
        "cells.*limit",
    ),
    "odd part": (
        QUOTES,
        lambda: xlsx(f'{FIRST}<row><c r="CV900000"><v>1</v></c></row>', part="data/a.xml"),
        "cells.*limit",
    ),
    "one part many times": (
        QUOTES,
        lambda: xlsx(f'{FIRST}<row><c r="CV100000"><v>1</v></c></row>', sheets=200),
        "cells.*limit",
    ),
    "references as text": (
        QUOTES,
        lambda: xlsx('<row><c t="inlineStr"><is><t>' + ' r="A1"' * 60_000 + "</t></is></c></row>"),
        "no known heading",
    ),
    "one long line": (QUOTES, lambda: "12 " * 33_000_000, "cells.*limit"),
    "packed zeros": (QUOTES, lambda: gzip.compress(bytes(101 * 10**6), 1), "unpacked bytes.*limit"),
    "packed again": (
        QUOTES,
        lambda: gzip.compress(gzip.compress(FORMATS["gzip"])),
        "layers of packing.*limit",
    ),
    "deep JSON": (QUOTES, lambda: '{"a":' * 200 + "1" + "}" * 200, "nesting.*limit"),
    "wide JSON": (
        QUOTES,
        lambda: json.dumps([{f"k{at}": 1} for at in range(20_000)]),
        "cells.*limit",
    ),
    "text among times": (
        FIT,
        lambda: fit_with(times=["x" * 100_000] + [0] * 100_000),
        "times must be",
    ),
    "empty lists": (FIT, lambda: "[" + "[]," * 33_000_000 + "[]]", "limit"),
    "deep sweep": (
        ["sweep", str(ROOT / "examples" / "parameters.csv"), "--out", "."],
        lambda: "[" * 100_000,
        "damaged.*limit",
    ),
}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it limits the address space")
@pytest.mark.parametrize(("arguments", "content", "message"), HOSTILE.values(), ids=HOSTILE)
def test_a_small_file_cannot_take_the_machine(tmp_path, arguments, content, message):
    data, file = content(), tmp_path / "sweep.json"
    file.write_bytes(data.encode() if isinstance(data, str) else data)
    command = [sys.executable, "-m", "roughpricer", *(word.format(file) for word in arguments)]
    limited = ["sh", "-c", 'ulimit -v 3000000; OPENBLAS_NUM_THREADS=1 exec "$@"', "sh", *command]
    done = subprocess.run(limited, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    file.unlink()
    assert done.returncode == 2 and re.fullmatch(f"error: .*{message}.*\n", done.stderr), (
        done.stderr
    )
