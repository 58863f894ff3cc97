import json
import os
import pickle
from dataclasses import replace
from functools import reduce
from operator import getitem

import pandas as pd
import pytest

import roughpricer as rp
from tests.support import ROOT, assert_same_fit_file

VERSION_1 = ROOT / "tests" / "data" / "fit_v1.json"


def test_version_1_opens_whole(tmp_path):
    document, fit = json.loads(VERSION_1.read_text()), rp.load(VERSION_1)
    assert fit.model.hurst == document["model"]["hurst"]
    assert fit.market.forward(14 / 365) == pytest.approx(document["market"]["forwards"][0])
    assert fit.to_frame()["model_vol"].tolist() == document["quotes"]["model_vol"]
    pickle.loads(pickle.dumps(fit)).save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == document


def test_version_2_opens_whole(tmp_path):
    path = VERSION_1.with_name("fit_v2.json")
    document, fit = json.loads(path.read_text()), rp.load(path)
    assert (document["version"], fit.run.scheme) == (2, "averaged")
    assert fit.model.decay == document["model"]["decay"] > 0
    assert fit.by_expiry()["strip_vol"].tolist() == document["strip_vols"]
    fit.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == document


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "close", "quotes"),
    [
        (
            "fit_v6",
            99.7,
            {"SPX270205C100": 1.0497, "SPXW270205C100": 1.1013, "VIX270317C27": 3.435 * 0.9953},
        ),
        ("fit_v6_american", 100.05, {"ZED270313C95": 6.543, "ZED270313P95": 2.319}),
    ],
)
def test_version_6_opens_whole(tmp_path, name, close, quotes):
    # The prices are the chains' mids. The VIX's was made with no rate, and gets the index's.
    path = VERSION_1.with_name(f"{name}.json")
    fit = pickle.loads(pickle.dumps(rp.load(path)))
    rows = rp.book(fit, pd.DataFrame({"symbol": list(quotes), "quantity": 1})).to_frame()
    assert rows["price"].tolist() == pytest.approx(list(quotes.values()), abs=0.005)
    assert fit.market.close == close
    fit.save(tmp_path / "again.json")
    assert_same_fit_file(tmp_path / "again.json", path)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_version_7_opens_whole(tmp_path):
    path = VERSION_1.with_name("fit_v7.json")
    document, fit = json.loads(path.read_text()), pickle.loads(pickle.dumps(rp.load(path)))
    assert list(fit.messages) == document["messages"]
    assert {message.kind for message in fit.messages} >= {"stale spot", "model", "swaps"}
    assert fit.market.close == 5140
    fit.save(tmp_path / "again.json")
    assert_same_fit_file(tmp_path / "again.json", path)


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ("message_kinds", ..., "has no 'message_kinds'"),
        ("message_kinds", [], "messages, but 0 message_kinds"),
        ("message_kinds.0", "rumour", "kind .*'rumour'"),
        ("marks", ..., "has no 'marks'"),
        ("usable_quotes", ..., "has no 'usable_quotes'"),
        ("listings", ..., "has no 'listings'"),
        ("model.jumps", 0.1, "'jumps', which this release does not know; upgrade"),
        ("version", 6, "version 6 would leave unread"),
    ],
)
def test_damage_to_version_7_is_named(tmp_path, place, value, message):
    with pytest.raises(ValueError, match=message):
        rp.load(edited(tmp_path, 7, place, value))


def test_a_fit_of_version_1_that_is_given_a_link_can_be_saved(tmp_path):
    fit = rp.load(VERSION_1)
    model = replace(fit.model, link=rp.links.Mixed(0.3, 0.5))
    replace(fit, model=model).save(tmp_path / "fit.json")
    assert rp.load(tmp_path / "fit.json").model == model


def test_an_older_fit_has_its_gap_found_and_keeps_its_version(tmp_path):
    fit = rp.load(edited(tmp_path, 3, "market.spot", 4995.0))
    assert fit.market.forward([0, 1e-9]) == pytest.approx([4995, 5000], abs=0.2)
    fit.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text())["version"] == 3


def test_a_version_1_fit_gets_its_strip_from_its_own_quotes():
    table = rp.load(VERSION_1).by_expiry()
    assert table["strip_vol"].to_numpy() == pytest.approx(table["swap_vol"], rel=0.1)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda d: d.update(version=99), "version 99.*upgrade"),
        (lambda d: d.update(version=2), "has no 'decay'"),
        (lambda d: d.update(format="other"), "not a saved fit"),
        (lambda d: d.pop("market"), "has no 'market'"),
        (lambda d: d["model"].update(hurst=0.9), "hurst .* got 0.9"),
        (lambda d: d["model"].update(xi=None), "xi .* got None"),
        (lambda d: d["quotes"]["strike"].pop(), "damaged"),
    ],
)
def test_damage_is_named(tmp_path, damage, message):
    document = json.loads(VERSION_1.read_text())
    damage(document)
    (tmp_path / "fit.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=message):
        rp.load(tmp_path / "fit.json")


def edited(folder, version, place, value):
    """Write a fixture with one entry changed, or removed if the value is an ellipsis."""
    document = json.loads(VERSION_1.with_name(f"fit_v{version}.json").read_text())
    *parents, last = (int(key) if key.isdigit() else key for key in place.split("."))
    holder = reduce(getitem, parents, document)
    if value is ...:
        del holder[last]
    else:
        holder[last] = value
    (folder / "fit.json").write_text(json.dumps(document))
    return folder / "fit.json"


@pytest.mark.parametrize(
    "place",
    [
        *(f"model.{name}" for name in ("hurst", "eta", "rho", "decay")),
        *(f"model.xi.{name}.2" for name in ("times", "variances")),
        *("market.spot", "market.discounts", "strip_vols.0", "marks.quantiles.1.120"),
        *(f"market.{name}.2" for name in ("maturities", "forwards", "discounts")),
        *(f"marks.{name}.10" for name in ("maturities", "scores")),
        *(f"quotes.{name}.20" for name in ("maturity", "strike", "market_vol", "model_vol")),
        *(f"usable_quotes.{name}.20" for name in ("forward", "discount", "log_strike", "vol")),
        "vix_quotes.maturity.0",
    ],
)
def test_a_number_that_is_missing_or_absurd_is_refused(tmp_path, place):
    for value in (..., None, float("nan"), 1e300, -1e300, True, "0.2"):
        with pytest.raises(ValueError, match="is damaged"):
            rp.load(edited(tmp_path, 4, place, value))


@pytest.mark.parametrize(
    ("version", "place", "value", "message"),
    [
        (4, "version", 3, "has 'link'"),
        (3, "version", 2, "has 'marks'"),
        (6, "version", 5, "has 'listings'"),
        (6, "market.close", None, "close"),
        (6, "market.gap", "0", "gap"),
        (6, "market.time_of_day", "noon", "time_of_day"),
        (6, "market.cash_dividends", [[0.1, -1]], "cash dividend"),
        (6, "listings.exercise", "asian", "exercise"),
        (6, "listings.maturity.1", 0.1, "maturities of its quotes"),
        (6, "listings.expiry.0", "soon", "expiry must be a date"),
        (6, "listings.settlement.0", "noon", "settlement"),
        (6, "listings.root.0", ..., "differ in length"),
        (6, "vix_listings", ..., "has no 'vix_listings'"),
        (6, "usable_vix_quotes.forward.0", 30, r"log_strike\[0\]"),
        (2, "version", 1, "has 'decay'"),
        (4, "model.xi.variances.1", 1e-300, r"variances\[1\]"),
        (4, "usable_quotes.strike.3", 1.2, r"log_strike\[3\]"),
        (4, "vix_quotes.maturity.0", 0.05, "VIX options and futures"),
        (1, "quotes.maturity.0", 0.09, "order of their maturities"),
        (1, "quotes.market_vol.3", 0, r"market_vol\[3\]"),
    ],
)
def test_an_edit_that_contradicts_the_rest_is_named(tmp_path, version, place, value, message):
    with pytest.raises(ValueError, match=f"damaged: .*{message}"):
        rp.load(edited(tmp_path, version, place, value))


def test_a_market_that_is_not_the_quotes_own_opens_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match=r"forward at 0\.3 years is 1\.1, but its quotes have 1;"):
        assert rp.load(edited(tmp_path, 4, "market.forwards.1", 1.1)).market.forwards[1] == 1.1


def test_a_resolved_quote_with_no_error_opens_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match=r"vol_error\[3\] is missing"):
        rp.load(edited(tmp_path, 1, "quotes.vol_error.3", None))


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("no space left")

    (tmp_path / "fit.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        rp.load(VERSION_1).save(tmp_path / "fit.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
