"""A file as people save it gives the result of a clean one, or names what is in doubt."""

import io
import zipfile

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from roughpricer.tables import sheets
from tests.quotes.chains import TODAY, assert_true_market, chain, csv, read

DATES = [
    "%Y-%m-%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%d-%b-%y",
    "%B %d, %Y",
    "%Y%m%d",
    "%a %b %d %Y",
]


@pytest.mark.slow
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    delimiter=st.sampled_from(",;\t|"),
    marks=st.sampled_from(
        [("", "."), ("", ","), (",", "."), (".", ","), ("\u00a0", ","), ("'", ".")]
    ),
    dates=st.sampled_from(DATES),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    newline=st.sampled_from(["\n", "\r\n", "\n\n"]),
    title=st.sampled_from(["", "Cha\u00eene d'options \u20ac\n\n"]),
    missing=st.sampled_from(["", "-", "N/A", "#N/A"]),
    order=st.permutations(range(6)),
)
def test_any_mix_of_spellings(
    encoding, delimiter, marks, dates, case, newline, title, missing, order
):
    table = chain()
    spelling = str.maketrans({",": marks[0], ".": marks[1]})
    for name in ("strike", "bid", "ask"):
        table[name] = [f"{value:,.4f}".translate(spelling) for value in table[name]]
    for name in ("date", "expiry"):
        table[name] = [day.strftime(dates) for day in table[name]]
    table.loc[0, ["bid", "ask"]] = missing
    text = csv(table.iloc[:, order], sep=delimiter, lineterminator=newline)
    assert_true_market(read(case(title + text).encode(encoding)))


def test_day_or_month_first_is_never_guessed():
    text = csv(chain()).replace("2026-01-15", "02/01/2026").replace("2026-03-20", "03/04/2026")
    text = text.replace("2026-12-18", "12/11/2026")
    with pytest.raises(ValueError, match="--day-first"):
        read(text)
    assert read(text, day_first=True).date.month == 1
    assert read(text, day_first=False).date.month == 2


def test_several_dates_need_a_choice():
    text = csv(pd.concat([chain(), chain().assign(date="2026-01-14", bid=1.0)]))
    with pytest.raises(ValueError, match=r"2 dates.*--date"):
        read(text)
    assert_true_market(read(text, date=TODAY))


def test_prices_or_vols_is_never_guessed():
    text = "tenor,strike,type,bid,ask\n" + "".join(
        f"1y,{99 + i},C,{9 - i / 2},{9.2 - i / 2}\n" for i in range(4)
    )
    with pytest.raises(ValueError, match=r"prices or implied vols.*--values"):
        read(text, spot=100, rate=0)
    assert read(text, spot=100, rate=0, values="vols").to_frame()["vol"][0] == pytest.approx(0.091)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty|no rows"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR\x00\x01" * 9, "not (a )?text"),
        (b"PK\x03\x04 broken", "not a readable workbook"),
        (b"date,expiry,strike,type,bid,ask\n", "no rows of quotes"),
        (csv(chain()).replace(",3600,C,", ",36OO,C,", 1).encode(), "line 3: strike is '36OO'"),
        (csv(chain()).replace(",3600,C,", ",3,600,C,", 1).encode(), "line 3 has 7 cells"),
        (
            csv(chain()).replace("2026-01-15", "2027-06-15").encode(),
            r"no quote is left \(40 expired",
        ),
    ],
    ids=range(7),
)
def test_a_broken_file_names_its_fault(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_ROWS", "MAX_CELLS"])
def test_size_limits(monkeypatch, limit):
    monkeypatch.setattr(sheets, limit, 30)
    with pytest.raises(ValueError, match="limit"):
        read(csv(chain()))


def test_a_workbook_is_refused_by_its_unpacked_size(monkeypatch):
    monkeypatch.setattr(sheets, "MAX_WORKBOOK_BYTES", 10**6)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/worksheets/sheet1.xml", b" " * 2 * 10**6)
    with pytest.raises(ValueError, match=r"unpack.*limit"):
        read(packed.getvalue())
