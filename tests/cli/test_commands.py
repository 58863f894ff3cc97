import io
import json
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import roughpricer as rp
from roughpricer.cli import run
from roughpricer.cli.output import Report
from tests.support import PAPER, ROOT

SMALL, ENGINE = "--paths 2e4 --steps 16", rp.MonteCarlo(paths=20_000, steps=16)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command line in a folder of its own, and return what it printed."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "examples" / "synthetic_chain.csv", "chain.csv")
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
    row = json.loads(cli(f"smile --log-strikes 9 {SMALL} --format json").out)["rows"][0]
    assert row["implied_vol"] is None and row["status"].startswith("unresolved")


def test_surface_takes_tenors_and_forwards(cli):
    line = f"surface --maturities 1w,3m,2y --deltas -0.25,0.25 --forwards 3m=1.01,2y=1.1 {SMALL}"
    summary = json.loads(cli(f"{line} --format json --plot s.svg").out)["by_maturity"]
    assert [row["maturity"] for row in summary] == [7 / 365, 0.25, 2]
    assert_allclose([row["forward"] for row in summary[1:]], [1.01, 1.1])
    assert summary[0]["atm_skew"] < summary[1]["atm_skew"] < 0
    assert "atm_skew_error" in cli(line).out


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
        ("variance-swap", rp.VarianceSwap(1)),
        ("volatility-swap --strike 0.2", rp.VolatilitySwap(1, strike=0.2)),
    ],
)
def test_price_builds_each_contract(cli, line, contract):
    found = rows(cli, f"price {line} {SMALL}")
    assert (found["value"][0], found["error"][0]) == rp.price(PAPER, contract, engine=ENGINE)


@pytest.mark.filterwarnings("default:.*past the fit's last expiry")
def test_greeks_and_vix_from_a_saved_model(cli):
    fit = rp.load("fit.json")
    expected = rp.greeks(fit.model, rp.European(5000, 0.1), market=fit.market, engine=ENGINE)
    found = rows(cli, f"price --greeks --model fit.json --maturity 0.1 {SMALL}")
    pd.testing.assert_frame_equal(found, expected.to_frame())
    assert_array_equal(
        rows(cli, "vix --model fit.json")["call"], rp.vix_smile(fit.model, 1 / 12).calls
    )


def test_sweep_resumes(cli):
    line = f"sweep {ROOT / 'examples' / 'parameters.csv'} --out grid {SMALL}"
    assert "3 done now, 0 before" in cli(line).out
    assert "0 done now, 3 before" in cli(line).out
    assert "was started with seed" in cli(f"{line} --seed 1", 2).err


def test_info_and_bench_cover_a_gpu(cli, install_gpu):
    install_gpu()
    assert "auto   uses cupy" in cli("info").out
    found = rows(cli, "bench --paths 300,600 --steps 8 --repeats 1")
    assert found["backend"].tolist() == ["cupy"] * 2 + ["numba"] * 2 + ["numpy"] * 2
    assert np.all(found["vol_gap_to_numpy"] < 1e-5) and found["peak_device_mb"][0] > 0
    assert_allclose(found["paths_per_second"] * found["seconds"], [300, 600] * 3)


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
    assert Report("", {}, {"name": ["=1+1"], "k": [-1.0]}).rendered("csv") == "name,k\n'=1+1,-1.0\n"
