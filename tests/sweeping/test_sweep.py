import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import roughpricer as rp
from roughpricer.sweeping import long_form, running
from tests.support import ROOT

ENGINE = rp.MonteCarlo(paths=2_000, steps=16)
TABLE = pd.DataFrame({"H": np.linspace(0.05, 0.4, 7), "eta": 1.5, "rho": -0.7, "xi": 0.04})


def sweep(out, table=TABLE, maturities=(0.1, 0.5), **options):
    return rp.sweep(
        table, maturities, out, **{"log_strikes": [-0.05, 0], "engine": ENGINE} | options
    )


def test_each_row_is_its_surface(tmp_path):
    table = TABLE.drop(columns="xi").assign(xi_1y=0.09, xi_3m=0.04, seed=range(7))
    frame = sweep(tmp_path, table).to_frame()
    model = rp.RoughBergomi(0.4, 1.5, -0.7, rp.ForwardVariance.piecewise([0.25, 1], [0.04, 0.09]))
    expected = rp.surface(model, [0.1, 0.5], log_strikes=[-0.05, 0], engine=replace(ENGINE, seed=6))
    assert frame["row"].tolist() == np.repeat(range(7), 4).tolist()
    assert_allclose(frame["implied_vol"][-4:], expected.implied_vols.ravel(), rtol=1e-14)


def test_an_interrupted_sweep_resumes_with_nothing_lost_or_repeated(tmp_path, monkeypatch):
    monkeypatch.setattr(running, "_PARTS", 3)
    whole, priced = sweep(tmp_path / "whole").to_frame(), []

    def interrupted(model, *arguments, **options):
        if len(priced) == 5:
            priced.append(None)
            raise KeyboardInterrupt
        priced.append(model.hurst)
        return rp.surface(model, *arguments, **options)

    monkeypatch.setattr(long_form, "surface", interrupted)
    serial = replace(ENGINE, threads=1)
    with pytest.raises(KeyboardInterrupt):
        sweep(tmp_path / "cut", engine=serial)
    resumed = sweep(tmp_path / "cut", engine=serial)
    assert resumed.priced == 3 and priced[6:] == TABLE["H"][4:].tolist()
    pd.testing.assert_frame_equal(resumed.to_frame(), whole, check_exact=True)
    assert sweep(tmp_path / "cut").priced == 0


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"table": TABLE.assign(eta=1.6)}, "table"),
        ({"maturities": [0.1, 0.6]}, "maturities"),
        ({"log_strikes": [0]}, "log_strikes"),
        ({"market": rp.Market(2)}, "market"),
        ({"engine": replace(ENGINE, seed=1)}, "seed"),
        ({"engine": replace(ENGINE, scheme=rp.Hybrid(2))}, "scheme"),
    ],
)
def test_other_settings_are_refused(tmp_path, change, name):
    sweep(tmp_path)
    with pytest.raises(ValueError, match=f"was started with {name} = "):
        sweep(tmp_path, **change)


def test_bad_rows_are_reported_and_the_rest_priced(tmp_path):
    (tmp_path / "t.csv").write_text(
        "Hurst;ETA;rho;xi\n0,1;1;(0,5);0,04\n0,7;1;0;1\n0,1;=cmd;0;1\n0,1;1;0\n0,2;1;0;0,1\n"
    )
    with pytest.warns(UserWarning, match="3 of 5 rows failed; the first is row 1: hurst"):
        done = sweep(tmp_path / "out", tmp_path / "t.csv")
    assert [row for row, _ in done.failures] == [1, 2, 3]
    assert done.to_frame().query("status == 'ok'")["row"].unique().tolist() == [0, 4]


def test_other_files_and_damaged_parts_are_left_alone(tmp_path):
    done = sweep(tmp_path / "out")
    with pytest.raises(ValueError, match="something other than a sweep"):
        sweep(tmp_path)
    done.parts[2].write_text("row,status\n")
    with pytest.raises(ValueError, match=r"part-00002.* is damaged; delete it"):
        sweep(tmp_path / "out")
    with pytest.raises(ValueError, match="needs the columns hurst"):
        sweep(tmp_path / "new", TABLE.drop(columns="rho"))


@pytest.mark.filterwarnings("ignore:1 of 2 rows failed")
@pytest.mark.parametrize("etas", [(-1, 1.5), (1.5, -1)], ids=["ends priced", "ends failed"])
def test_a_part_that_is_cut_anywhere_is_not_taken_for_finished(tmp_path, monkeypatch, etas):
    monkeypatch.setattr(running, "_PARTS", 1)
    table = TABLE[:2].assign(eta=etas)
    (part,) = sweep(tmp_path, table).parts
    content = part.read_bytes()
    line_ends = [at + 1 for at, byte in enumerate(content) if byte == ord("\n")]
    for size in {0, *(end - back for end in line_ends for back in (0, 1, 2, 30))} - {len(content)}:
        part.write_bytes(content[:size])
        with pytest.raises(ValueError, match="is damaged; delete it"):
            sweep(tmp_path, table)


def test_settings_that_differ_in_the_last_bit_resume(tmp_path):
    def settings(factor):
        market = rp.Market.from_forwards(
            100, [0.1, 1], [100.2 * factor, 102], [0.99 * factor, 0.96]
        )
        return {"log_strikes": np.log([0.9, 1.1]) * factor, "market": market}

    sweep(tmp_path, **settings(1))
    assert sweep(tmp_path, **settings(1 + 2**-51)).priced == 0
    with pytest.raises(ValueError, match="was started with"):
        sweep(tmp_path, **settings(1 + 1e-7))


def test_version_1_resumes(tmp_path):
    data = ROOT / "tests" / "data"
    folder = shutil.copytree(data / "sweep_v1", tmp_path / "out")
    saved = pd.read_csv(folder / "part-00002.csv")
    (folder / "part-00002.csv").unlink()
    with pytest.warns(UserWarning, match="1 of 3 rows failed"):
        done = sweep(folder, data / "sweep_v1_table.csv", [0.5], log_strikes=[0])
    assert done.priced == 1
    assert done.to_frame()["implied_vol"][2] == pytest.approx(saved["implied_vol"][0], abs=1e-5)


@pytest.mark.filterwarnings("ignore:1 of 3 rows failed")
def test_a_sweep_to_a_tolerance_resumes_on_the_scheme_that_it_began_with(tmp_path):
    data, options = ROOT / "tests" / "data", {"log_strikes": [0], "engine": None}
    folder = shutil.copytree(data / "sweep_v1_to_tolerance", tmp_path / "old")
    saved = pd.read_csv(folder / "part-00002.csv")["implied_vol"][0]
    (folder / "part-00002.csv").unlink()
    old, new = (
        sweep(out, data / "sweep_v1_table.csv", [0.5], **options).to_frame()["implied_vol"][2]
        for out in (folder, tmp_path / "new")
    )
    assert old == pytest.approx(saved, abs=1e-6) and 2e-6 < abs(new - saved) < 1e-3
    assert '"scheme": "averaged"' in (tmp_path / "new" / "sweep.json").read_text()


@pytest.mark.usefixtures("no_second_pricing")
def test_the_result_has_an_array_labels_counts_and_a_short_print(tmp_path):
    table = TABLE.assign(desk=list("abcdefg"), decay=2.0).set_axis(
        pd.Index(range(10, 17), name="id")
    )
    table.loc[12, "eta"] = -1
    with pytest.warns(UserWarning, match="1 of 7 rows failed"):
        done = sweep(tmp_path, table, log_strikes=[[0, 0.02, 3], [0]])
    vols, filled, frame = done.to_array(), done.to_array("filled_vol"), done.to_frame()
    model = rp.RoughBergomi(0.4, 1.5, -0.7, 0.04, decay=2.0)
    expected = rp.surface(model, [0.1, 0.5], log_strikes=[[0, 0.02, 3], [0]], engine=ENGINE)
    assert vols.shape == (7, 2, 3) and np.isnan(vols[2]).all() and np.isfinite(filled[6, 0]).all()
    assert_allclose(vols[6], expected.implied_vols)
    assert_allclose(filled[6], expected.filled_vols)
    assert frame.query("row == 6")[["id", "desk"]].drop_duplicates().to_numpy().tolist() == [
        [16, "g"]
    ]
    assert (done.unresolved, done.imprecise) == (6, 0) and len(repr(done)) < 120
    assert pd.read_csv(tmp_path / "labels.csv")["desk"].tolist() == list("abcdefg")


def test_version_2_resumes(tmp_path):
    data = ROOT / "tests" / "data"
    folder = shutil.copytree(data / "sweep_v2", tmp_path / "out")
    saved = pd.read_csv(folder / "part-00001.csv")
    (folder / "part-00001.csv").unlink()
    frame = sweep(
        folder, data / "sweep_v2_table.csv", [0.5], log_strikes=[0], engine=None
    ).to_frame()
    assert '"version": 2' in (folder / "sweep.json").read_text()
    assert frame["id"].tolist() == ["007", "008"] and frame["decay"].tolist() == [0, 1.5]
    assert frame["implied_vol"][1] == pytest.approx(saved["implied_vol"][0], abs=1e-3)


def test_a_tables_warning_names_its_line(tmp_path):
    rows = "".join(f"0.1,1.5,-0.7,{xi}\n" for xi in (0.04, 22, 30))
    (tmp_path / "t.csv").write_text("hurst,eta,rho,xi\n" + rows)
    with pytest.warns(UserWarning, match=r"line 3 of the table: xi = 22 .* first of 2 warnings"):
        sweep(tmp_path / "out", tmp_path / "t.csv")
