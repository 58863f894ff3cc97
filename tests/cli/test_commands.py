import io
import json
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest
import typer.main
from numpy.testing import assert_allclose, assert_array_equal

import roughpricer as rp
from roughpricer.cli import app, run
from roughpricer.tables.writing import Export
from tests.support import PAPER, ROOT, optional

SMALL, ENGINE = "--paths 2e4 --steps 16", rp.MonteCarlo(paths=20_000, steps=16)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command line in a folder of its own, and return what it printed."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "tests" / "data" / "model_chain.csv", "chain.csv")
    shutil.copy(ROOT / "examples" / "closes.csv", "closes.csv")
    shutil.copy(ROOT / "tests" / "data" / "fit_v1.json", "fit.json")

    def call(line, status=0):
        found, printed = run(shlex.split(line)), capsys.readouterr()
        assert found == status, printed.err
        return printed

    return call


def rows(cli, line):
    return pd.DataFrame(json.loads(cli(f"{line} --format json").out)["rows"])


def test_no_arguments_price_the_papers_smile(cli):
    at_the_money = next(
        line for line in cli("smile").out.splitlines() if line.split()[:2] == ["1", "0"]
    )
    assert float(at_the_money.split()[5].strip("%")) == pytest.approx(19.834, abs=0.1)


def test_flags_reach_the_library_and_formats_agree(cli, tmp_path):
    line = (
        "smile --maturity 18m --hurst 0.2 --eta 1 --rho -0.3 --xi 3m=0.04,1y=0.09 --spot 50 "
        f"--rate 0.03 --dividend 0.01 --strikes 40:60:3,70 {SMALL} --kappa 2 --seed 5 "
        "--dtype float64 --extrapolate"
    )
    model = rp.RoughBergomi(0.2, 1, -0.3, rp.ForwardVariance.piecewise([0.25, 1], [0.04, 0.09]))
    engine = rp.MonteCarlo(
        paths=20_000, steps=16, scheme=rp.Hybrid(2), seed=5, dtype="float64", extrapolate=True
    )
    expected = rp.smile(
        model, 1.5, strikes=[40, 50, 60, 70], market=rp.Market(50, 0.03, 0.01), engine=engine
    )
    pd.testing.assert_frame_equal(rows(cli, line), expected.to_frame(), check_exact=True)
    assert cli(f"{line} --out smile.csv --plot smile.png").out == ""
    pd.testing.assert_frame_equal(pd.read_csv("smile.csv"), expected.to_frame())
    assert (tmp_path / "smile.png").read_bytes().startswith(b"\x89PNG")


def test_a_gap_is_null_in_json_and_has_its_reason(cli):
    row = json.loads(cli(f"smile --maturity 0.01 --log-strikes 20 {SMALL} --format json").out)[
        "rows"
    ][0]
    assert row["implied_vol"] is None and row["status"].startswith("unresolved")


@pytest.mark.slow
def test_surface_takes_tenors_and_forwards(cli):
    line = f"surface --maturities 1w,3m,2y --deltas -0.25,0.25 --forwards 3m=1.01,2y=1.1 {SMALL}"
    summary = json.loads(cli(f"{line} --format json --plot s.svg").out)["by_maturity"]
    assert [row["maturity"] for row in summary] == [7 / 365, 0.25, 2]
    assert_allclose([row["forward"] for row in summary[1:]], [1.01, 1.1])
    assert summary[0]["atm_skew"] < summary[1]["atm_skew"] < 0
    assert "atm_skew_error" in cli(line).out


@pytest.mark.slow
def test_from_a_quote_file_to_prices(cli):
    assert "90 quotes at 6 expiries" in cli("quotes chain.csv").out
    assert len(pd.read_csv(io.StringIO(cli("quotes chain.csv --format csv").out))) == 90
    line = "calibrate chain.csv --max-maturity 40d --fixed hurst=0.1 --bounds eta=1:3"
    assert "inside the spread" in cli(f"{line} --paths 6e4 --out new.json --plot fit.png").out
    fit = rp.load("new.json")
    assert fit.model.hurst == 0.1
    expected = rp.smile(fit.model, 0.05, market=fit.market, engine=ENGINE)
    for command in ("smile --maturity 0.05", "surface --maturities 0.05"):
        found = rows(cli, f"{command} --model new.json {SMALL}")
        assert_allclose(found["call"], expected.calls, rtol=1e-11)
    doubled = rows(cli, f"smile --maturity 0.05 --model new.json --spot 10000 {SMALL}")
    assert_allclose(doubled["call"], 2 * expected.calls)


@pytest.mark.parametrize(
    ("line", "contract"),
    [
        ("", rp.European(1, 1)),
        ("digital --kind put --strike 0.9 --maturity 3m", rp.Digital(0.9, 0.25, "put")),
        (
            "asian --fixings 3m:1y:4 --average geometric",
            rp.Asian(1, 1, fixings=[0.25, 0.5, 0.75, 1], average="geometric"),
        ),
        (
            "barrier --barrier 1.2 --direction up --knock in",
            rp.Barrier(1, 1, barrier=1.2, direction="up", knock="in"),
        ),
        ("lookback", rp.Lookback(None, 1)),
        ("forward-start --start 6m", rp.ForwardStart(1, 1, start=0.5)),
        ("cliquet --fixings 6m,1y --local-floor 0", rp.Cliquet([0.5, 1], local_floor=0)),
        ("asian --maturity 6m --fixings quarterly", rp.Asian(1, 0.5, fixings=[0.25, 0.5])),
        (
            "autocallable --fixings 6m,1y --call-levels 105%,1 --coupon 0.02 --memory --knock-in "
            "0.7",
            rp.Autocallable(
                [0.5, 1], call_levels=[1.05, 1], coupon=0.02, memory=True, knock_in=0.7
            ),
        ),
        ("bermudan --kind put --exercises 6m,1y", rp.Bermudan(1, 1, "put", exercises=[0.5, 1])),
        ("variance-swap", rp.VarianceSwap(1)),
        ("volatility-swap --strike 0.2", rp.VolatilitySwap(1, strike=0.2)),
    ],
)
def test_price_builds_each_contract(cli, line, contract):
    found = rows(cli, f"price {line} {SMALL}")
    assert (found["value"][0], found["error"][0]) == rp.price(PAPER, contract, engine=ENGINE)


@pytest.mark.filterwarnings("ignore:.*past the fit's last expiry")
def test_greeks_and_vix_from_a_saved_model(cli):
    fit = rp.load("fit.json")
    expected = rp.greeks(fit.model, rp.European(5000, 0.1), market=fit.market, engine=ENGINE)
    found = rows(cli, f"price --greeks --model fit.json --maturity 0.1 {SMALL}")
    pd.testing.assert_frame_equal(found, expected.to_frame())
    assert_array_equal(
        rows(cli, "vix --model fit.json")["call"], rp.vix_smile(fit.model, 1 / 12).calls
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_curve_can_be_held_at_the_strip(cli):
    cli("calibrate chain.csv --max-maturity 2m --fixed xi=strip --out held.json")
    assert rp.load("held.json").model.xi == rp.read_quotes("chain.csv").forward_variance()


def test_sweep_resumes(cli):
    line = f"sweep {ROOT / 'examples' / 'parameters.csv'} --out grid {SMALL}"
    assert "3 done now, 0 before" in cli(line).out
    assert "0 done now, 3 before" in cli(line).out
    assert "was started with seed" in cli(f"{line} --seed 1", 2).err


@pytest.mark.slow
def test_info_and_bench_cover_a_gpu(cli, install_gpu):
    install_gpu()
    assert "auto   uses cupy" in cli("info").out
    found = rows(cli, "bench --only sizes --paths 300,600 --steps 8 --repeats 1")
    assert found["backend"].tolist() == ["cupy"] * 2 + ["numba"] * 2 + ["numpy"] * 2
    assert np.all(found["vol_gap_to_numpy"] < 1e-5) and found["peak_device_mb"][0] > 0
    assert_allclose(found["paths_per_second"] * found["seconds"], [300, 600] * 3)


@pytest.mark.slow
def test_bench_shows_a_devices_stages_beside_a_copy(cli, install_gpu, monkeypatch):
    monkeypatch.setattr("roughpricer.backends.cupy.profiling._COPY_BYTES", 2**20)
    install_gpu()
    found = rows(cli, "bench --only stages --backend cupy --paths 600 --steps 8 --plot b.png")
    stages = found.set_index("stage")
    assert {"draw", "rfft", "integrate", "variables", "block_sums"} < set(stages.index)
    assert stages["milliseconds"]["all"] == pytest.approx(stages["milliseconds"][:-2].sum())
    assert_allclose(
        stages["share_of_copy"] * stages["gb_per_second"].iloc[-1], stages["gb_per_second"]
    )


@pytest.mark.slow
def test_bench_times_paths_beside_a_pytorch_script_that_agrees(cli):
    optional("torch")
    found = rows(cli, "bench --only paths --backend numba --paths 100 --steps 9,40 --plot b.png")
    assert list(found["steps"]) == [9, 40]
    assert (found["spot_gap_to_torch"] < 1e-5).all()
    assert np.allclose(found["batch_speed_up"], found["torch_ms"] / found["batch_ms"])


def test_bench_keeps_a_smiles_sizes_from_whole_paths(cli, monkeypatch):
    optional("torch")
    monkeypatch.setattr("roughpricer.cli.bench._PARTS", ("paths",))
    monkeypatch.setattr("roughpricer.benchmarking.paths.USUAL_SIZES", [(64, 9)])
    assert list(rows(cli, "bench --backend numba --paths 1e10")["paths"]) == [64]
    assert "over the limit" in cli("bench --only paths --backend numba --paths 1e10", 2).err


@pytest.mark.slow
def test_bench_gives_the_throughput_of_surfaces(cli, monkeypatch):
    monkeypatch.setattr("roughpricer.benchmarking.surfaces._SURFACES", {"numba": 3})
    found = rows(cli, "bench --only surfaces --backend numba --repeats 1 --plot b.png")
    assert_allclose(found["surfaces_per_second"] * found["seconds"], [3])
    assert 0 < found["error_at_the_money_bp"][0] < 10
    assert found["vol_gap_to_numpy"][0] < 1e-6


@pytest.mark.slow
def test_bench_checks_its_jobs_against_numpy(cli, monkeypatch):
    monkeypatch.setattr("roughpricer.benchmarking.jobs._MOST_SECONDS", 0)
    line = "bench --only accuracy,contract --backend numba --repeats 1"
    found = rows(cli, f"{line} --plot b.png")
    assert found["scheme"].tolist() == ["averaged", "hybrid", "exact", "averaged"]
    assert (found["status"] == "ok").all() and (found["speed_up"] == 1).all()
    monkeypatch.setattr("roughpricer.benchmarking.jobs._reference_price", lambda: np.zeros(1))
    assert rows(cli, line)["status"].tolist()[-1] == "DIFFERS from NumPy"


def test_dates_and_a_history_reach_a_price(cli, tmp_path):
    (tmp_path / "closes.csv").write_text("date,close\n2026-12-07,0.97\n")
    line = (
        "price asian --date 2027-01-04 --start 2026-11-04 --maturity 2027-03-04 --fixings monthly"
    )
    found = rows(cli, f"{line} --holidays 2026-12-04 --history closes.csv {SMALL}")
    fixings = ["2026-12-07", "2027-01-04", "2027-02-04", "2027-03-04"]
    contract, market = rp.Asian(1, fixings[-1], fixings=fixings), rp.Market(date="2027-01-04")
    expected = rp.price(PAPER, contract, market=market, history={fixings[0]: 0.97}, engine=ENGINE)
    assert found["value"][0] == expected.value


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("price asian --fixings 1m:6m:6", "maturity is at its default"),
        ("price --model fit.json --maturity 7d --dividend 0.01", "--dividend flattens"),
        ("smile --model fit.json --maturity 7d --date 2026-01-20", "is moved to 2026-01-20"),
    ],
)
@pytest.mark.filterwarnings("default")
def test_slips_in_flags_get_a_warning(cli, line, message):
    assert message in cli(f"{line} {SMALL}").err


@pytest.mark.parametrize(
    "command", ["smile", "vix --window 2d", "price", "surface --maturities 1w,2w"]
)
def test_exports_are_what_their_endings_say_and_record_the_run(cli, tmp_path, command):
    when = "" if "surface" in command else "--maturity 2026-01-30"
    for ending in ("xlsx", "parquet", "csv"):
        cli(f"{command} {when} --model fit.json --seed 7 {SMALL} --out r.{ending}")
    parquet = pd.read_parquet("r.parquet")
    for other in (pd.read_excel("r.xlsx", engine="openpyxl"), pd.read_csv("r.csv")):
        pd.testing.assert_frame_equal(other, parquet, check_dtype=False)
    for facts in (parquet.attrs, json.loads((tmp_path / "r.csv.about.json").read_text())):
        assert (facts["version"], facts["date"]) == (rp.__version__, "2026-01-16")
        assert (facts["run"]["seed"], facts["run"]["paths"]) == (7, 20_000) and facts["model"]


@pytest.mark.parametrize("name", typer.main.get_command(app).commands)
def test_help_is_grouped_has_no_type_noise_and_ends_with_an_example(cli, name):
    text = cli(f"{name} --help").out
    assert "<" not in text and "\nOutput:\n" in text
    assert text.splitlines()[-1].startswith(f"  roughpricer {name} ")


def test_running_out_of_memory_is_never_blank(cli, monkeypatch):
    def fail(*_, **__):
        raise MemoryError

    monkeypatch.setattr(rp, "read_quotes", fail)
    assert "ran out of memory" in cli("quotes chain.csv", 2).err


def test_plots_have_titles_and_the_strikes_that_were_asked_for():
    ax = rp.smile(PAPER, 0.5, strikes=[90, 110], market=rp.Market(100), engine=ENGINE).plot()
    assert ax.lines[0].get_xdata().tolist() == [90, 110] and "hurst 0.07" in ax.get_title()
    vix = rp.vix_smile(PAPER, 0.25, engine=ENGINE)
    ax = vix.plot()
    assert "VIX" in ax.get_title() and ax.lines[-1].get_xdata()[0] == 100 * vix.forward
    assert np.ptp(ax.get_ylim()) > 5 * 100 * np.ptp(vix.implied_vols)


def test_a_warning_is_one_line(cli):
    assert cli(f"smile --rate 5 {SMALL}").err == "warning: rate = 5 is 500% a year; 5% is 0.05\n"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("smile --hurst 0.7", "hurst must be a number in (0, 0.5], got 0.7"),
        ("smile --eta nan", "got nan"),
        ("smile --eta many", "--eta"),
        ("smile --maturity soon", "--maturity takes years or a tenor"),
        ("smile --strikes 1:2", "low:high:count"),
        ("smile --strikes 1 --deltas 0.5", "only one of"),
        ("smile --paths 10 --vol-tolerance 1e-3", "contradicts"),
        ("smile --scheme exact --kappa 2", "--kappa is for --scheme hybrid"),
        ("smile --backend cupy:99", "backend 'cupy:99'"),
        ("smile --format xml", "got 'xml'"),
        ("smile --out missing/smile.csv", "its folder does not exist"),
        ("smile --plot smile.doc", "the ending of --plot"),
        ("smile --model chain.csv", "is not JSON"),
        ("smile --model missing.json", "missing.json"),
        ("smile --model fit.json --out fit.json", "would be overwritten"),
        ("smile --out smile.xls", "cannot write 'smile.xls' as .xls"),
        ("smile --format json --out smile.csv", "contradicts the ending"),
        ("calibrate chain.csv --out fit.csv", "end it in .json"),
        ("sweep chain.csv --out grid.xlsx", "leave off its ending"),
        ("smile --maturity 2027-06-18", "no valuation date"),
        ("book chain.csv --out chain.csv", "would be overwritten"),
        ("book closes.csv", "the trades need headings such as"),
        ("bench --only stages", "needs a GPU"),
        ("smile --unknown", "--unknown"),
        ("quotes chain.csv --out chain.csv", "would be overwritten"),
        ("quotes chain.csv --column strike", "strike=Px"),
        ("calibrate missing.csv", "no such file"),
        ("price asian --barrier 2", "--barrier does not apply to asian"),
        ("price barrier", "needs --barrier and --direction"),
        ("price asian --vol-tolerance 1e-3", "no meaning for Asian"),
        ("vix --window 30", "in years"),
    ],
)
def test_bad_input_is_one_line_and_status_2(cli, line, message):
    printed = cli(line, 2)
    assert printed.out == "" and printed.err.count("\n") == 1 and message in printed.err


def test_text_from_a_file_stays_text(cli, tmp_path):
    lines = (tmp_path / "chain.csv").read_text().splitlines()
    named = [f"{lines[1]},underlying", *(f"{line},[red]\x1b[2J" for line in lines[2:])]
    (tmp_path / "odd.csv").write_text("\n".join(named))
    printed = cli("quotes odd.csv").out
    assert "[RED]" in printed and "\x1b" not in printed
    assert Export({"name": ["=1+1"], "k": [-1.0]}, {}).text("csv") == "name,k\n'=1+1,-1.0\n"
