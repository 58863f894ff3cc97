"""What a fit and its quotes were in doubt about reaches the prices."""

import json
import pickle
import warnings
from dataclasses import replace

import pandas as pd
import pytest

import roughpricer as rp
from roughpricer.model.caveats import Caveat
from tests.support import ROOT

FIT = rp.load(ROOT / "tests" / "data" / "fit_v1.json")
SMALL = rp.MonteCarlo(paths=2_048, steps=8)
CALL = rp.European(5000, "1m")


@pytest.mark.slow
def test_a_stale_spot_is_replaced_and_prices_hear_of_it(tmp_path):
    chain = pd.read_csv(ROOT / "tests" / "data" / "model_chain.csv", skiprows=1).assign(spot=5140)
    with pytest.warns(UserWarning, match="5140, looks stale.* is taken"):
        quotes = rp.read_quotes(chain)
    assert quotes.market.spot == pytest.approx(5000, abs=0.5)
    with pytest.warns(UserWarning, match="spoils theta"):
        assert rp.read_quotes(chain, spot=5140).market.spot == 5140
    rp.calibrate(quotes, max_maturity="40d").save(tmp_path / "fit.json")
    fit = rp.load(tmp_path / "fit.json")
    with pytest.warns(UserWarning, match="the fit warned: .* looks stale"):
        rp.price(fit.model, CALL, market=fit.market, engine=SMALL)


def test_an_older_fit_with_a_stale_spot_is_found_out():
    market = FIT.market
    fit = replace(FIT, market=rp.Market.from_forwards(5140, market.maturities, market.forwards))
    with pytest.warns(UserWarning, match="5140, looks stale"):
        rp.price(fit.model, CALL, market=fit.market, engine=SMALL)


def test_a_warning_reaches_only_the_prices_that_it_bears_on():
    fit = replace(FIT, messages=(Caveat("the model's variance swap is far off", "swaps"),))
    rows = {"type": ["call", "variance swap"], "strike": [5000, 0.04], "maturity": "1m", "qty": 1}
    with pytest.warns(UserWarning, match="1 of 2 trades have a note"):
        book = rp.book(fit.model, pd.DataFrame(rows), market=fit.market, engine=SMALL)
    assert ["variance swap is far" in note for note in book.to_frame()["note"]] == [False, True]
    fit = replace(FIT, messages=(Caveat("the optimiser gave up", "model"),))
    with pytest.warns(UserWarning, match="the fit warned: the optimiser"):
        rp.smile(fit.model, "1m", engine=SMALL)


def repeated(fit):
    """Return the fit's warnings that come with a call's price, and those with a swap's."""
    found = []
    for contract in (CALL, rp.VarianceSwap("1m")):
        with warnings.catch_warnings(record=True, action="always") as caught:
            rp.price(fit.model, contract, market=fit.market, engine=SMALL)
        texts = {str(warning.message).partition("the fit warned: ")[2] for warning in caught}
        found.append(texts - {""})
    return found


def test_a_saved_message_is_repeated_for_its_kind_and_not_its_wording(tmp_path):
    kinds = {"a": "quotes", "b": "model", "c": "swaps", "did not converge": "advice"}
    fit = replace(FIT, messages=tuple(map(Caveat, kinds, kinds.values())))
    pickle.loads(pickle.dumps(fit)).save(tmp_path / "fit.json")
    loaded = rp.load(tmp_path / "fit.json")
    assert loaded.messages == tuple(kinds)
    assert repeated(loaded) == [{"a", "b"}, {"a", "b", "c"}]


def test_an_old_files_messages_get_their_kinds_from_their_wording(tmp_path):
    of_model = {
        "the optimiser did not converge in 2 evaluations",
        "a time-step bias of about 16 bp remains at 16 steps",
        "rho is on its lower bound, -0.999",
        "in the quotes, the vols are implausible",
    }
    of_swaps = {"at 3 of 6 expiries the model's variance swap is far from the quotes' own strip"}
    document = json.loads((ROOT / "tests" / "data" / "fit_v1.json").read_text())
    document["messages"] = [*of_model, *of_swaps, "the quotes do not determine hurst"]
    (tmp_path / "fit.json").write_text(json.dumps(document))
    assert repeated(rp.load(tmp_path / "fit.json")) == [of_model, of_model | of_swaps]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_calibrate_gives_each_message_its_kind():
    chain = pd.read_csv(ROOT / "tests" / "data" / "model_chain.csv", skiprows=1).assign(spot=5140)
    fit = rp.calibrate(
        rp.read_quotes(chain, spot=5140),
        max_maturity="40d",
        bounds={"eta": (0.1, 0.2)},
        fixed={"xi": 0.09},
    )
    of_call, of_swap = repeated(fit)
    assert sum("looks stale" in text for text in of_call) == 1
    assert any("eta is on its" in text for text in of_call)
    (of_swaps_alone,) = of_swap - of_call
    assert "variance swap is far" in of_swaps_alone


UNFINISHED = replace(FIT, messages=(Caveat("the optimiser gave up", "model"),))
BARE = rp.RoughBergomi(0.1, 1.0, -0.7, 0.04)


@pytest.mark.parametrize(
    "derive",
    [
        lambda xi: xi.rolled("1w"),
        lambda xi: xi.shifted(0.01),
        lambda xi: pickle.loads(pickle.dumps(xi.rolled("1d").shifted(0.01).rolled("1d"))),
    ],
)
def test_a_curve_from_a_fits_keeps_its_warnings(derive):
    with pytest.warns(UserWarning, match="the fit warned: the optimiser"):
        rp.smile(replace(BARE, xi=derive(UNFINISHED.model.xi)), "1w", engine=SMALL)


@pytest.mark.parametrize(
    "derive",
    [
        lambda market: market.rolled("2026-01-20"),
        lambda market: market.shifted(spot=0.01),
        lambda market: replace(market.rolled("2026-01-20"), rate=0.01).shifted(spot=0.01),
    ],
)
def test_a_market_from_a_fits_keeps_its_warnings(derive):
    with pytest.warns(UserWarning, match="the fit warned: the optimiser"):
        rp.smile(BARE, "1w", market=derive(UNFINISHED.market), engine=SMALL)


def test_the_last_expiry_draws_nearer_as_a_curve_rolls():
    model = replace(FIT.model, xi=FIT.model.xi.rolled("21d"))  # of the quotes' 35 days
    rp.smile(model, "14d", engine=SMALL)
    with pytest.warns(UserWarning, match=f"past the fit's last expiry, {14 / 365:.4g}"):
        rp.smile(model, "21d", engine=SMALL)
