"""Refits that are pulled towards the day before, and fits of many days."""

import datetime
import pickle
import zipfile
from functools import cache

import numpy as np
import pandas as pd
import pytest

import roughpricer as rp
from roughpricer.cli import run
from tests.support import BP, ROOT

ENGINE = rp.MonteCarlo(paths=8_192, steps=16, scheme=rp.Averaged())
#: With these held, a day is read and priced but not searched.
HELD = {"fixed": {"hurst": 0.2, "eta": 1.0, "rho": -0.5, "xi": 0.03}, "engine": ENGINE}
MOVES = {"hurst": 0.03, "eta": 0.2, "rho": 0.05}
TABLE = pd.read_csv(ROOT / "examples" / "synthetic_days.csv", skiprows=1)
TABLE = TABLE[TABLE["expiry"].isin(["2026-02-20", "2026-06-19", "2026-12-18"])]
DATES = sorted(set(TABLE["date"]))

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def rows_on(*dates):
    return TABLE[TABLE["date"].isin(dates)]


@cache
def quotes_on(date):
    return rp.read_quotes(rows_on(date))


@cache
def fit_with(**held):
    return rp.calibrate(quotes_on(DATES[0]), fixed=held, engine=ENGINE)


@pytest.mark.slow
def test_the_pulled_fit_has_the_least_of_the_stated_loss():
    start, pull, quotes = fit_with(hurst=0.25), 6 * BP, quotes_on(DATES[1])

    def loss(shape):
        moves = [(shape[name] - getattr(start.model, name)) / MOVES[name] for name in MOVES]
        rmse = rp.calibrate(quotes, fixed=shape, start=start, engine=ENGINE).rmse
        return rmse**2 + pull**2 * np.sum(np.square(moves))

    pulled, free = (rp.calibrate(quotes, start=start, pull=p, engine=ENGINE) for p in (pull, 0))
    assert free.model.hurst + 0.03 < pulled.model.hurst < 0.24
    best = {name: getattr(pulled.model, name) for name in MOVES}
    nearby = [best | {n: best[n] + side * MOVES[n]} for n in MOVES for side in (-0.6, 0.6)]
    # Along the valley only the pull bends the loss, so there a wrong weight would show.
    nearby += [
        {name: value + share * (getattr(start.model, name) - value) for name, value in best.items()}
        for share in (-0.3, 0.3)
    ]
    assert loss(best) < min(map(loss, nearby))


def test_a_strong_pull_holds_the_shape_and_a_link_but_not_the_curve():
    options = {"link": "mixed", "engine": ENGINE, "fixed": {"hurst": 0.1}}
    guess = rp.RoughBergomi(0.1, 2.0, -0.7, 0.03, link=rp.links.Mixed(0.6, 0.5))
    risen = rp.read_quotes(rows_on(DATES[1]).eval("vol = 1.1 * vol"))
    fit = rp.calibrate(risen, start=guess, pull=0.02, **options)
    assert [fit.model.eta, fit.model.rho] == pytest.approx([2.0, -0.7], abs=0.03)
    assert fit.model.link.numbers == pytest.approx((0.6, 0.5), abs=0.01)
    assert abs(fit.by_expiry()["atm_miss"]).max() < 0.01
    with pytest.raises(ValueError, match="its start, which has no link of this kind"):
        rp.calibrate(risen, start=fit_with(), pull=3 * BP, **options)


@pytest.mark.slow
def test_a_refit_warns_of_a_jump_only_if_it_gains_little():
    noise = 0.006 * (-1) ** np.arange(len(rows_on(DATES[1])))
    noisy = rp.read_quotes(rows_on(DATES[1]).assign(vol=lambda rows: rows["vol"] + noise))
    start = fit_with(hurst=0.13)
    with pytest.warns(UserWarning, match="the refit moves hurst from 0.13 to .* with more pull"):
        jumped = rp.calibrate(noisy, start=start, engine=ENGINE)
    held = {name: getattr(start.model, name) for name in MOVES}
    assert rp.calibrate(noisy, fixed=held, engine=ENGINE).rmse < 1.1 * jumped.rmse
    quiet = [
        rp.calibrate(noisy, start=start, pull=20 * BP, engine=ENGINE),
        rp.calibrate(noisy, start=start.model, engine=ENGINE),  # which is only a guess
        rp.calibrate(quotes_on(DATES[1]), start=fit_with(rho=-0.4), engine=ENGINE),
    ]
    assert not [message for fit in quiet for message in fit.messages if "refit" in message]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"pull": 3}, "3 bp is 0.0003.* got 3"), ({"pull": 3 * BP}, "give that as start")],
)
def test_a_pull_that_cannot_be(keywords, message):
    with pytest.raises(ValueError, match=message):
        rp.calibrate(quotes_on(DATES[0]), **keywords)


@pytest.mark.slow
@pytest.mark.parametrize("keywords", [{}, {"pull": 0}])
def test_each_day_is_the_refit_of_the_one_before(keywords):
    shuffled = rows_on(*DATES[:2]).sample(frac=1, random_state=0)
    days = rp.calibrate_days(shuffled, engine=ENGINE, **keywords)
    pull = keywords.get("pull", 3 * BP)
    second = rp.calibrate(quotes_on(DATES[1]), start=fit_with(), pull=pull, engine=ENGINE)
    assert [fit.model for fit in days.values()] == [fit_with().model, second.model]
    row = days.to_frame().iloc[1]
    assert (row["date"], row["status"]) == (pd.Timestamp(DATES[1]), "ok")
    assert (row["hurst"], row["rmse"]) == (second.model.hurst, second.rmse)
    assert (row["eta_error"], row["decay_error"]) == (second.errors["eta"], 0)
    assert days[DATES[1]] is days[row["date"]] is days[datetime.date.fromisoformat(DATES[1])]
    labels = [ax.get_ylabel() for ax in pickle.loads(pickle.dumps(days)).plot().axes]
    assert labels[:3] == list(MOVES) and len(labels) == 5


def test_bad_days_stop_nothing_else():
    table = rows_on(*DATES[:3]).astype({"vol": object})
    table.loc[table["date"] == DATES[1], "vol"] = -1
    table.loc[table.index[-1], "date"] = "soon"
    with pytest.warns(UserWarning, match=f"2 of 4 days could not be fitted; .* is {DATES[1]}"):
        days = rp.calibrate_days(table, **HELD)
    rows = days.to_frame()
    assert list(map(str, days)) == [DATES[0], DATES[2]] and DATES[1] not in days
    assert rows["rmse"].isna().tolist() == [False, True, False, True]
    assert rows["status"][1].startswith("failed: the file has no positive")
    assert "such as 'soon' on line" in days.failures[1][1]
    with pytest.raises(KeyError, match=f"no fit of {DATES[1]}: the file has no positive"):
        days[DATES[1]]
    assert len(days.plot().axes) == 2


@pytest.mark.slow
def test_files_folders_archives_and_workbooks_give_the_same_days(tmp_path):
    (folder := tmp_path / "days").mkdir()
    dated = {date: rows_on(date).drop(columns="date") for date in DATES[:2]}
    with pd.ExcelWriter(tmp_path / "days.xlsx") as book:
        for date, rows in dated.items():
            rows.to_excel(book, sheet_name=date, index=False)
            rows.to_csv(folder / f"zed_{date.replace('-', '_')}_1600.csv", index=False)
            (tmp_path / "nested" / date).mkdir(parents=True)
            rows.to_csv(tmp_path / "nested" / date / "zed.csv", index=False)
    files = sorted(folder.iterdir(), reverse=True)
    with zipfile.ZipFile(tmp_path / "days.zip", "w") as archive:
        for file in files:
            archive.write(file, file.name)
    with zipfile.ZipFile(tmp_path / "nested.zip", "w") as archive:
        for file in (tmp_path / "nested").rglob("*.csv"):
            archive.write(file, file.relative_to(tmp_path))
    # Only the last day's 13th proves that these have the day first.
    spelled = rows_on(*dated).assign(expiry=lambda rows: pd.to_datetime(rows["expiry"]))
    spelled["date"] = pd.to_datetime(spelled["date"]).dt.strftime("%d/%m/%Y")
    packed = tmp_path / "days.xlsx", tmp_path / "days.zip", tmp_path / "nested.zip"
    for source in (files, folder, tmp_path / "nested", *packed, spelled, map(quotes_on, dated)):
        days = rp.calibrate_days(source, **HELD)
        assert list(map(str, days)) == DATES[:2] and not days.failures
        for date in dated:
            assert days[date].market == quotes_on(date).market


def test_a_list_reports_what_does_not_belong(tmp_path):
    def named(date, underlying):
        return rows_on(date).assign(underlying=underlying)

    undated = rows_on(DATES[3]).drop(columns=["date", "expiry"]).assign(years=0.5, forward=5_000)
    sources = [named(date, "ZED") for date in (DATES[0], DATES[1], DATES[1])]
    days = rp.calibrate_days(
        [*sources, named(DATES[2], "ABC"), tmp_path / "no.csv", undated], **HELD
    )
    reasons = ("2 and source 3 both", "of ABC, and the earlier ones of ZED", "no such", "no date")
    assert all(part in text for part, (_, text) in zip(reasons, days.failures, strict=True))
    both = {name: named(DATES[0], name) for name in ("ABC", "ZED")}
    assert rp.calibrate_days(both, underlying="ZED", **HELD).failures == ()


@pytest.mark.slow
def test_no_day_starts_from_an_odd_one_unless_the_next_is_like_it():
    scaled = TABLE.assign(**{name: 10 * TABLE[name] for name in ("spot", "strike", "forward")})
    table = pd.concat([rows_on(DATES[0], DATES[2]), scaled[~scaled["date"].isin(DATES[:3:2])]])
    days = rp.calibrate_days(table, engine=ENGINE)
    rows = days.to_frame()
    assert [status[:7] for status in rows["status"]] == ["ok", "suspect", "ok", "suspect", "ok"]
    assert "the spot has gone from 5002.66 to 49976.2" in rows["note"][1]
    third = rp.calibrate(quotes_on(DATES[2]), start=fit_with(), pull=3 * BP, engine=ENGINE)
    assert days[DATES[2]].model == third.model


def test_a_stale_day_has_a_note():
    table = pd.concat([rows_on(DATES[0]).assign(date=date) for date in DATES[:2]])
    assert (
        f"those of {DATES[0]}; are they stale"
        in rp.calibrate_days(table, **HELD).to_frame().note[1]
    )


def test_a_run_that_is_stopped_keeps_its_fits_and_goes_on_from_the_last(tmp_path, monkeypatch):
    def stopped(day):
        if str(day.date) == DATES[1]:
            raise KeyboardInterrupt
        return day

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("roughpricer.calibration.days._engine_for", lambda q, e: stopped(q) and e)
        rp.calibrate_days(TABLE, fits=tmp_path / "fits", **HELD)
    (saved,) = (tmp_path / "fits").iterdir()
    assert (
        list(map(str, rp.calibrate_days(TABLE, start=saved, last=DATES[1], **HELD))) == DATES[1:2]
    )
    later = rp.calibrate(quotes_on(DATES[1]), **HELD)
    with pytest.warns(UserWarning, match=f"pulled to a later fit, of {DATES[1]}"):
        rp.calibrate(quotes_on(DATES[0]), start=later, pull=3 * BP, **HELD)


def test_the_spot_is_that_of_a_days_last_snapshot():
    close = rows_on(DATES[0]).assign(date=f"{DATES[0]} 16:00")
    morning = close.assign(date=f"{DATES[0]} 10:00", spot=5_050, forward=1.01 * close["forward"])
    assert rp.read_quotes(pd.concat([morning, close])).market.close == close["spot"].iloc[0]


def test_quotes_of_several_times_that_share_no_option_are_not_merged_in_silence(tmp_path):
    later = rows_on(DATES[1])
    earlier = later.assign(**{name: 1.01 * later[name] for name in ("spot", "strike", "forward")})
    snapshots = earlier.assign(date=f"{DATES[1]} 10:00"), later.assign(date=f"{DATES[1]} 16:00")
    warning = "spots run from 4997.62 to 5047.596, but all are read as of one time"
    with pytest.warns(UserWarning, match=warning):
        rp.read_quotes(pd.concat(snapshots))
    path = tmp_path / f"to_{DATES[1]}.csv"
    table = pd.concat([earlier.assign(date=DATES[0]), later]).rename(columns={"date": "stamp_x"})
    table.to_csv(path, index=False)
    (note,) = rp.calibrate_days(path, **HELD).to_frame()["note"]
    assert warning in note
    named = rp.calibrate_days(path, columns={"date": "stamp_x"}, **HELD).to_frame()
    assert len(named) == 2 and not named["note"].str.contains("spots").any()


def test_a_bad_vol_is_called_a_vol():
    with pytest.raises(ValueError, match="line 2: vol is 'x', which is not a number"):
        rp.calibrate_days(rows_on(DATES[0]).assign(vol="x"))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"fit_decays": True}, "a keyword must be one of .*'fit_decay'.* got 'fit_decays'"),
        ({"spot": 5_000}, "spot would be the same on every day"),
        ({"first": "2026-02-01"}, "run from 2026-01-12 to 2026-01-16, so none lies between"),
        ({"weights": "heavy", "last": DATES[1]}, "no day could be fitted; .* weights must be"),
        ({"vix": rows_on(DATES[0]), "first": DATES[-1]}, "vix has no quotes of this date"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises(ValueError, match=message):
        rp.calibrate_days(TABLE, **keywords)


@pytest.mark.slow
def test_a_fault_in_the_arguments_does_not_wait_for_every_day():
    dates = pd.bdate_range(end=DATES[0], periods=500)
    table = pd.concat([rows_on(DATES[0])[:5].assign(date=date) for date in dates])
    with pytest.raises(ValueError, match="the first 10 days all fail, as min_delta must be"):
        rp.calibrate_days(table, min_delta=5)


@pytest.mark.slow
def test_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("quotes.csv", index=False)
    rest = "--pull 6bp --scheme averaged --paths 8192 --steps 16"
    days = f"calibrate-days quotes.csv --last {DATES[1]} --fits fits --out days.csv {rest}"
    assert run(days.split()) == 0
    one = f"calibrate quotes.csv --date {DATES[1]} --start fits/{DATES[0]}.json --out one.json"
    assert run(f"{one} {rest}".split()) == 0
    expected = rp.calibrate(quotes_on(DATES[1]), start=fit_with(), pull=6 * BP, engine=ENGINE).model
    found = [rp.load(path).model.hurst for path in ("one.json", f"fits/{DATES[1]}.json")]
    assert [*found, pd.read_csv("days.csv")["hurst"][1]] == pytest.approx([expected.hurst] * 3)
