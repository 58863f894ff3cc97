"""A workbook that is open in Excel. Windows then denies it to others, which is imitated here."""

import builtins
import io
import os

import pandas as pd
import pytest

import roughpricer as rp

MODEL = rp.RoughBergomi(0.1, 1.0, -0.7, 0.04)
TRADES = pd.DataFrame({"type": ["forward"], "strike": 1.0, "maturity": "1y", "quantity": 1})


@pytest.fixture
def workbook(tmp_path):
    TRADES.to_excel(tmp_path / "desk.xlsx", index=False)
    (tmp_path / "~$desk.xlsx").write_bytes(b"\x05Alice".ljust(165))
    return tmp_path / "desk.xlsx"


def deny(monkeypatch, module, name, path):
    real = getattr(module, name)

    def denying(*arguments, **options):
        if str(path) in map(str, arguments):
            raise PermissionError(13, "Permission denied", str(path))
        return real(*arguments, **options)

    monkeypatch.setattr(module, name, denying)


def test_reading_names_excel(workbook, monkeypatch):
    assert not rp.book(MODEL, workbook).failures
    deny(monkeypatch, builtins, "open", workbook)
    with pytest.raises(ValueError, match=r"cannot read .*: it is open in Excel; close it"):
        rp.book(MODEL, workbook)
    workbook.with_name("~$desk.xlsx").unlink()  # as for a CSV file, which has none
    with pytest.raises(ValueError, match="permission denied; if it is open in Excel"):
        rp.read_quotes(workbook)


def test_the_lock_file_is_not_taken_for_a_table(workbook):
    with pytest.raises(ValueError, match=r"lock file .* name the workbook, 'desk\.xlsx'"):
        rp.read_quotes(workbook.with_name("~$desk.xlsx"))


@pytest.mark.parametrize("call", [(io, "open"), (os, "replace")], ids=["at first", "at the end"])
def test_writing_names_excel_and_leaves_the_workbook(workbook, monkeypatch, call):
    before = workbook.read_bytes()
    with monkeypatch.context() as patch:
        deny(patch, *call, workbook)
        with pytest.raises(
            PermissionError, match=r"cannot write .*: it is open in Excel; close it"
        ):
            rp.book(MODEL, TRADES).save(workbook)
    assert workbook.read_bytes() == before and len(list(workbook.parent.iterdir())) == 2


def test_where_the_system_allows_the_write_it_warns(workbook):
    with pytest.warns(UserWarning, match="was written, but is open in Excel"):
        rp.book(MODEL, TRADES).save(workbook)
    assert "value" in pd.read_excel(workbook, "trades", engine="calamine")
