import json

import numpy as np
import pandas as pd
import pytest

import roughpricer as rp
from tests.support import ROOT, assert_same_fit_file

DATA = ROOT / "tests" / "data"
QUICK = rp.MonteCarlo(paths=8_192, steps=32, scheme=rp.Averaged())


def chain():
    return pd.read_csv(ROOT / "examples" / "synthetic_chain.csv", skiprows=1)


def assert_free_of_arbitrage(fit, last):
    times, logs = np.geomspace(1e-3, last, 250), np.linspace(-2.5, 1.2, 1_500)
    smiles = [rp.smile(fit, time, log_strikes=logs, market=rp.Market()) for time in times]
    calls = np.array([smile.calls for smile in smiles])
    slopes = np.diff(calls) / np.diff(np.exp(logs))
    assert np.isfinite([smile.implied_vols for smile in smiles]).all()
    assert -1 - 1e-9 <= slopes.min() <= slopes.max() <= 1e-12
    assert np.diff(slopes).min() > -1e-9
    assert np.diff(calls, axis=0).min() > -1e-12


def test_the_marks_are_inside_the_spread_where_the_model_is_not(fit):
    quotes = rp.read_quotes(chain()).to_frame()
    inside = [
        (rows["bid_vol"] <= vols) & (vols <= rows["ask_vol"])
        for maturity, rows in quotes.groupby("maturity")
        for vols in [rp.smile(fit, maturity, strikes=rows["strike"]).implied_vols]
    ]
    assert np.concatenate(inside).mean() > 0.98
    assert fit.inside_spread < 0.5 < 0.98 < fit.marked_inside_spread


@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_version_marks_with_no_arbitrage_at_between_or_past_its_expiries(version):
    fit = rp.load(DATA / f"fit_v{version}.json")
    assert_free_of_arbitrage(fit, 10.0)
    assert fit.marked_inside_spread > 0.95


def test_version_3_opens_whole_and_is_read_without_building_again(tmp_path, monkeypatch):
    monkeypatch.setattr("roughpricer.calibration.marking.model_coefficients", None)
    document, fit = json.loads((DATA / "fit_v3.json").read_text()), rp.load(DATA / "fit_v3.json")
    assert document["version"] == 3
    assert len(fit.marks()) > len(fit.to_frame())
    fit.save(tmp_path / "again.json")
    assert_same_fit_file(tmp_path / "again.json", DATA / "fit_v3.json")


def test_saved_marks_with_arbitrage_are_refused(tmp_path):
    document = json.loads((DATA / "fit_v3.json").read_text())
    document["marks"]["quantiles"].reverse()
    (tmp_path / "fit.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match="damaged: its marks"):
        rp.load(tmp_path / "fit.json")


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0.95, 1.05])
def test_a_bad_quote_is_named_and_leaves_its_neighbours_alone(factor):
    rows = chain()
    good = rp.calibrate(rp.read_quotes(rows), engine=QUICK)
    rows.loc[
        (rows["expiry"] == "2026-06-19") & (rows["strike"] == 4500) & (rows["type"] == "put"),
        ["bid", "ask"],
    ] *= factor
    bad = rp.calibrate(rp.read_quotes(rows), engine=QUICK)
    before, after = (
        rp.smile(f, "2026-06-19", strikes=[4300, 4400, 4600, 4700]) for f in (good, bad)
    )
    assert after.implied_vols == pytest.approx(before.implied_vols, abs=3e-4)
    assert 4500 not in bad.marks().query("not gave_way and expiry == '2026-06-19'")["strike"].array


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_ragged_quotes_with_arbitrage_give_marks_with_none(seed):
    generator = np.random.default_rng(seed)
    rows = [
        (
            maturity,
            100 * np.exp(depth * level * maturity**0.5),
            100,
            level * (1 - 0.1 * depth) * generator.normal(1, 0.01),
        )
        for maturity in np.sort(generator.uniform(0.03, 2, 1 + seed))
        for level in [generator.uniform(0.15, 0.25) * (1 + seed % 3)]
        for depth in np.linspace(-1.5, 1.2, generator.integers(5, 12))
    ]
    quotes = rp.read_quotes(
        pd.DataFrame(rows, columns=["maturity", "strike", "forward", "implied_vol"])
    )
    assert_free_of_arbitrage(rp.calibrate(quotes, engine=QUICK, max_evaluations=5), 3.0)


def test_results_beyond_the_quotes_say_so(fit):
    assert list(rp.smile(fit, 0.5, strikes=[1000, 5000, 9000]).status) == [
        "extrapolated: beyond the quoted strikes",
        "ok",
        "extrapolated: beyond the quoted strikes",
    ]
    for contract in (rp.European(5000, 3.0), rp.Asian(5000, 3.0, fixings=[1, 2, 3])):
        assert rp.price(fit, contract).status == "extrapolated: past the last quoted expiry"


def test_past_the_quotes_the_marks_tend_to_the_model(fit):
    marked, bare = (rp.surface(m, [2.0, 4.0], log_strikes=[-0.3, 0, 0.2]) for m in (fit, fit.model))
    assert np.abs(marked.implied_vols - bare.implied_vols)[1].max() < 0.006
