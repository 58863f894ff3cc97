import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import roughpricer as rp
from roughpricer.benchmarking.surfaces import LOG_STRIKES, MATURITIES, box_parameters
from roughpricer.sweeping import compact
from tests.support import ROOT

ENGINE = rp.MonteCarlo(paths=1_024, steps=16)
TIMES, STRIKES = [0.1, 0.5], [-0.1, 0, 0.05]
TABLE = pd.DataFrame(box_parameters(130))
DATA = ROOT / "tests" / "data"


@pytest.fixture(params=["parquet", "npz"])
def file_format(request):
    return request.param


def sweep(out, file_format, table=TABLE, **options):
    settings = {"log_strikes": STRIKES, "engine": ENGINE, "file_format": file_format} | options
    return rp.sweep(table, TIMES, out, **settings)


def test_a_row_of_the_usual_grid_takes_under_a_kilobyte(tmp_path, file_format):
    engine = rp.MonteCarlo(paths=512, steps=16)
    done = rp.sweep(
        TABLE, MATURITIES, tmp_path, log_strikes=LOG_STRIKES, engine=engine, file_format=file_format
    )
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 1_000 * len(TABLE)
    assert done.to_array().shape == (130, 8, 11) and np.isfinite(done.to_array()).all()


def test_rows_are_those_of_implied_vols_and_other_programs_read_them(tmp_path, file_format):
    done = sweep(tmp_path, file_format, TABLE.assign(desk="a"))
    vols, errors = rp.implied_vols(TIMES, STRIKES, **TABLE, engine=ENGINE, errors=True)
    assert_allclose(done.to_array(), vols, rtol=1e-7)
    assert_allclose(done.to_array("vol_error"), errors, rtol=1e-7)
    assert list(done.to_frame()) == ["row", *TABLE, "status", "desk"]
    assert_array_equal(done.to_frame()[list(TABLE)], TABLE)
    if file_format == "parquet":
        read = np.stack(pd.read_parquet(tmp_path)["implied_vols"]).reshape(vols.shape)
    else:
        read = np.concatenate([np.load(part)["implied_vols"] for part in done.parts])
    assert_array_equal(read, done.to_array())


def test_curves_seeds_links_strikes_and_bad_rows(tmp_path, file_format):
    links = ["", "mixed:0.3,0.5", "mixed:0.3,0.5", "", "mixed:0.3,0.5"]
    table = pd.DataFrame({"hurst": 0.2, "eta": [1, 2, 9, -1, 1.5], "link": links})
    table = table.assign(rho=-0.7, xi_3m=0.04, xi_1y=0.09, decay=0.5, seed=[1, 2, 2, 2, 2])
    market, strikes = rp.Market(100, 0.05), np.array([90, 110])
    with pytest.warns(UserWarning, match="2 of 5 rows failed; the first is row 2: the mean square"):
        done = sweep(tmp_path, file_format, table, log_strikes=None, strikes=strikes, market=market)
    logs = np.log(strikes / market.forward(TIMES)[:, None])
    model = {"hurst": 0.2, "rho": -0.7, "xi": [0.04, 0.09], "knots": [0.25, 1], "decay": 0.5}
    for row, seed, link in ((0, 1, None), (4, 2, rp.links.Mixed(0.3, 0.5))):
        engine = replace(ENGINE, seed=seed)
        vols = rp.implied_vols(TIMES, logs, **model, eta=table.eta[row], link=link, engine=engine)
        assert_allclose(done.to_array()[row], vols, rtol=1e-7)
    assert [row for row, _ in done.failures] == [2, 3] and np.isnan(done.to_array()[2:4]).all()
    assert (done.unresolved, done.imprecise) == (0, 0)


def test_vols_in_doubt_are_counted_and_marked(tmp_path, file_format):
    done = sweep(tmp_path, file_format, TABLE[:2].assign(decay=[0, 100]))
    assert done.imprecise == 3 and done.to_frame()["status"].str[:9].tolist() == ["ok", "imprecise"]


def test_it_resumes_and_refuses_other_settings(tmp_path, file_format, monkeypatch):
    whole = sweep(tmp_path, file_format)
    vols = whole.to_array()
    whole.parts[1].unlink()
    again = sweep(tmp_path, file_format)
    assert again.priced == 64
    assert_array_equal(again.to_array(), vols)
    monkeypatch.setattr(compact.CompactPricer, "__call__", None)
    assert sweep(tmp_path, file_format).priced == 0
    with pytest.raises(ValueError, match=f"started with file_format = '{file_format}', not 'csv'"):
        sweep(tmp_path, "csv")
    with pytest.raises(ValueError, match="started with seed = 0, not 1"):
        sweep(tmp_path, file_format, engine=replace(ENGINE, seed=1))


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:900] + bytes(40) + data[940:],
    ],
)
def test_a_damaged_part_is_named(tmp_path, file_format, damage):
    part = sweep(tmp_path, file_format).parts[1]
    part.write_bytes(damage(part.read_bytes()))
    with pytest.raises(ValueError, match=f"part-00001.{file_format}' is damaged"):
        sweep(tmp_path, file_format)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log_strikes": None, "deltas": [0.25]}, "give log_strikes or strikes"),
        ({"log_strikes": [[0], [0, 0.1]]}, "as many at each maturity"),
        ({"engine": rp.MonteCarlo(vol_tolerance=1e-3)}, "vol_tolerance = 0.001 does not apply"),
    ],
)
def test_what_it_cannot_hold_is_refused_before_anything_is_written(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        sweep(tmp_path / "out", "npz", **options)
    assert not (tmp_path / "out").exists()


def test_it_runs_on_dask(tmp_path, file_format):
    from distributed import Client

    with Client(processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None) as dask:
        spread = sweep(tmp_path / "dask", file_format, engine=replace(ENGINE, executor=dask))
    assert_array_equal(spread.to_array(), sweep(tmp_path / "local", file_format).to_array())


def test_a_folder_of_version_4_opens_and_resumes(tmp_path, file_format):
    folder = shutil.copytree(DATA / f"sweep_v4_{file_format}", tmp_path / "old")
    saved = sweep(folder, file_format, DATA / "sweep_v3_table.csv")
    vols = saved.to_array()
    assert saved.priced == 0 and np.isfinite(vols).all()
    saved.parts[0].unlink()
    assert_allclose(
        sweep(folder, file_format, DATA / "sweep_v3_table.csv").to_array(), vols, rtol=1e-6
    )


@pytest.mark.parametrize(
    ("curve", "strikes", "message"),
    [
        (["xi_3m", "xi_1_y"], STRIKES, "the column 'xi_1_y' is not used"),
        (["xi_0", "xi_1", "xi_2"], STRIKES, "the column 'xi_0' is not used"),
        (["xi_30", "xi_365"], STRIKES, "the column xi_30 ends .* give it as 30d"),
        (["xi"], [0.8, 1, 1.2], r"they must be log\(K / F\)"),
    ],
)
@pytest.mark.parametrize("file_format", ["csv", "npz"])
def test_a_likely_misreading_gets_a_warning(tmp_path, file_format, curve, strikes, message):
    table = TABLE[:1].drop(columns="xi").assign(**dict.fromkeys(curve, 0.04))
    with pytest.warns(UserWarning, match=message):
        sweep(tmp_path, file_format, table, log_strikes=strikes)
