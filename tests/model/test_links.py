import json
import shutil
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest

import roughpricer as rp
from roughpricer.cli import run
from tests.support import ROOT, assert_same_fit_file

HYPERBOLIC = rp.RoughBergomi(0.22, 3.28, -0.83, 0.04, 0.76, rp.links.Hyperbolic(-1.6, 1.09, 0.94))
QUINTIC = rp.RoughBergomi(
    0.5, 8.3, -0.6843, 0.02, 27.9, rp.links.Polynomial(0.5907, 1, 0, 0.2893, 0, 0.0549)
)
PLAIN = rp.RoughBergomi(0.1, 1.7, -0.8, rp.ForwardVariance.piecewise([0.3, 1], [0.04, 0.06]), 0.5)
AS_FUNCTION = replace(PLAIN, link=lambda y: np.exp(y / 2))
SCHEMES = [rp.Averaged(), rp.Hybrid()]
STRIKES = [-0.3, -0.1, 0, 0.1]
DATA = ROOT / "tests" / "data"


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_exponential_as_a_function_is_no_link(backend_name, scheme):
    engine = rp.MonteCarlo(paths=1_024, steps=16, scheme=scheme, backend=backend_name)
    plain, linked = (
        rp.surface(m, [0.2, 0.7], log_strikes=STRIKES[1:], engine=engine)
        for m in (PLAIN, AS_FUNCTION)
    )
    assert linked.filled_vols == pytest.approx(plain.filled_vols, abs=2e-5)
    asian = rp.Asian(1, 0.7, fixings=[0.35, 0.7])
    plain, linked = (rp.price(m, asian, engine=engine) for m in (PLAIN, AS_FUNCTION))
    assert linked.value == pytest.approx(plain.value, rel=1e-4)


def test_so_are_its_greeks_paths_jacobian_and_vix():
    engine, both = rp.MonteCarlo(paths=8_192, steps=32, scheme=rp.Averaged()), (PLAIN, AS_FUNCTION)
    plain, linked = (rp.greeks(m, rp.European(1.05, 0.7), engine=engine).to_frame() for m in both)
    assert linked["value"].to_numpy() == pytest.approx(
        plain["value"].to_numpy(), rel=5e-3, abs=2e-5
    )
    plain, linked = (rp.simulate(m, 0.7, engine=rp.MonteCarlo(paths=50, steps=20)) for m in both)
    assert linked.variance == pytest.approx(plain.variance, rel=3e-3)
    plain, linked = (
        rp.surface(m, [0.7], log_strikes=STRIKES, engine=engine, jacobian=True) for m in both
    )
    assert linked.jacobian == pytest.approx(plain.jacobian, rel=0.01, abs=5e-4)
    plain, linked = (rp.vix_smile(m, 0.28, strikes=[0.18, 0.25, 0.35]) for m in both)
    assert linked.calls == pytest.approx(plain.calls, abs=3e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "maturity"), [(HYPERBOLIC, 0.6), (QUINTIC, 0.25)])
def test_the_two_schemes_agree(model, maturity):
    averaged, hybrid = (
        rp.smile(
            model,
            maturity,
            log_strikes=STRIKES,
            engine=rp.MonteCarlo(paths=2**18, steps=steps, scheme=scheme, extrapolate=True),
        )
        for scheme, steps in zip(SCHEMES, (256, 512), strict=True)
    )
    errors = np.hypot(averaged.vol_errors, hybrid.vol_errors)
    assert (np.abs(averaged.implied_vols - hybrid.implied_vols) < 4 * errors + 3e-4).all()
    assert errors.max() < 4e-4


def test_the_vix_of_the_published_mixed_model():
    # From fbourgey/vix-expansion-bergomi on GitHub.
    model = rp.RoughBergomi(0.1, 3.130495, -0.8, 0.235**2, link=rp.links.Mixed(0.3, 0.5))
    smile = rp.vix_smile(model, 0.25, window=1 / 12, strikes=[0.152871, 0.206355, 0.27855])
    assert 100 * smile.forward == pytest.approx(20.636482, abs=0.002)
    assert 100 * smile.calls == pytest.approx([6.626168, 3.919855, 1.973907], abs=0.002)
    assert (np.diff(smile.implied_vols) > 0.02).all()


def test_errors_cover_or_say_that_they_may_not():
    engine = rp.MonteCarlo(paths=2**13, steps=32, scheme=rp.Averaged())
    vols = [
        rp.smile(HYPERBOLIC, 0.6, log_strikes=STRIKES, engine=replace(engine, seed=seed))
        for seed in range(20)
    ]
    ratios = np.std([s.implied_vols for s in vols], axis=0) / np.mean(
        [s.vol_errors for s in vols], axis=0
    )
    assert ((ratios > 0.55) & (ratios < 1.5)).all()
    for job in (
        lambda: rp.smile(QUINTIC, 0.1, engine=engine),
        lambda: rp.price(QUINTIC, rp.European(1, 0.1), engine=engine),
    ):
        with pytest.warns(UserWarning, match="heavy tail, so errors from 8,192 paths"):
            job()


@pytest.mark.parametrize(
    ("link", "message"),
    [
        (np.log, "not finite at y"),
        (lambda y: np.exp(y * y / 2), "mean square of the link"),
        (lambda y: 0 * y, "is 0 or not finite"),
        (lambda y: max(y, 1), "must take an array"),
        ("hyperbolic", "link must be one such as"),
    ],
)
def test_a_bad_link_is_named(link, message):
    for scheme in SCHEMES:
        with pytest.raises(ValueError, match=message):
            rp.smile(
                replace(PLAIN, link=link),
                0.7,
                engine=rp.MonteCarlo(paths=64, steps=8, scheme=scheme),
            )


@pytest.mark.slow
def test_workers_need_no_function():
    engine = rp.MonteCarlo(paths=4_096, steps=16, scheme=rp.Averaged(), backend="numpy")
    put = rp.Asian(1, 0.5, "put", fixings=[0.25, 0.5])
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        remote = rp.price(AS_FUNCTION, put, engine=replace(engine, executor=pool))
    assert remote.value == rp.price(AS_FUNCTION, put, engine=engine).value


def test_the_flag_gives_the_same_smile(capsys):
    line = "smile --hurst 0.22 --eta 3.28 --rho -0.83 --xi 0.04 --decay 0.76 --log-strikes 0"
    line += " --format json"
    assert run([*line.split(), "--link", "hyperbolic:-1.6,1.09,0.94"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["model"]["link"] == "hyperbolic:-1.6,1.09,0.94"
    assert (
        printed["rows"][0]["implied_vol"]
        == rp.smile(HYPERBOLIC, 1, log_strikes=[0]).implied_vols[0]
    )
    assert run(["smile", "--link", "__import__('os')"]) == 2


def test_a_sweep_of_version_3_opens_whole(tmp_path):
    folder = shutil.copytree(DATA / "sweep_v3", tmp_path / "sweep")
    (folder / "part-00001.csv").unlink()
    engine = rp.MonteCarlo(paths=2_048, steps=16, scheme=rp.Averaged())
    found = rp.sweep(DATA / "sweep_v3_table.csv", [0.5], folder, log_strikes=[0], engine=engine)
    saved = pd.concat(map(pd.read_csv, sorted((DATA / "sweep_v3").glob("part*"))))
    assert found.priced == 1
    assert found.to_array().ravel() == pytest.approx(saved["implied_vol"], abs=1e-5)
    assert saved["implied_vol"].iloc[0] == pytest.approx(
        rp.smile(HYPERBOLIC, 0.5, log_strikes=[0], engine=engine).implied_vols[0], abs=1e-5
    )
    with pytest.raises(ValueError, match="cannot be saved"):
        rp.sweep(pd.DataFrame([vars(AS_FUNCTION) | {"xi": 0.04}]), [0.5], tmp_path / "new")
    assert not (tmp_path / "new").exists()


def quotes_of(smiles, scale=1):
    rows = pd.concat([s.to_frame().assign(maturity=s.maturity, forward=s.forward) for s in smiles])
    rows[["strike", "forward"]] *= scale
    return rp.read_quotes(rows[["maturity", "strike", "forward", "implied_vol"]])


@pytest.fixture(scope="module")
def index():
    deltas, engine = [-0.07, -0.15, -0.3, 0.5, 0.3, 0.15, 0.07], rp.MonteCarlo(vol_tolerance=4e-4)
    return quotes_of(rp.surface(HYPERBOLIC, [0.1, 0.3, 0.8], deltas=deltas, engine=engine))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_fitted_link_is_no_worse_than_none(index):
    plain = rp.calibrate(index, fit_decay=True)
    errors = {
        link: rp.calibrate(index, fit_decay=True, link=link).rmse
        for link in ("hyperbolic", "mixed", "quintic")
    }
    assert max(errors.values()) < plain.rmse + 1e-6
    assert errors["hyperbolic"] < 0.6 * plain.rmse


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_fit_stops_where_its_link_goes_out_of_reach():
    engine = rp.MonteCarlo(paths=4_096, steps=16, scheme=rp.Averaged())
    truth = rp.RoughBergomi(0.05, 6.2, -0.3, 0.3)  # as a function, its link is refused
    quotes = quotes_of([rp.smile(truth, 0.9, log_strikes=[-0.2, -0.1, 0, 0.1], engine=engine)])
    start, held = replace(truth, eta=5.5), {"hurst": 0.05, "rho": -0.3, "xi": 0.3}
    fit = rp.calibrate(quotes, link=AS_FUNCTION.link, fixed=held, start=start, engine=engine)
    with pytest.raises(ValueError, match="too far in the tails"):
        rp.smile(replace(fit.model, eta=fit.model.eta + 0.1), 0.9, engine=engine)
    assert fit.model.eta > start.eta and np.isfinite(fit.rmse)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_joint_fit_finds_the_vix_smile(index):
    market = [
        rp.vix_smile(HYPERBOLIC, time, log_strikes=[-0.15, 0, 0.2, 0.4]) for time in (0.1, 0.3)
    ]
    fit = rp.calibrate(index, vix=quotes_of(market, 100))
    assert fit.rmse < 1e-3 and fit.vix_rmse < 0.02 and np.abs(fit.future_misses).max() < 0.1
    found = rp.vix_smile(fit.model, 0.3, strikes=market[1].strikes)
    assert 100 * (found.forward - market[1].forward) == pytest.approx(
        fit.future_misses[1], abs=0.01
    )
    assert found.implied_vols == pytest.approx(market[1].implied_vols, abs=0.03)
    assert fit.by_expiry()["underlying"].tolist() == ["index"] * 3 + ["VIX"] * 2


def test_a_fit_of_version_4_opens_whole_and_marks(tmp_path):
    fit = rp.load(DATA / "fit_v4.json")
    fit.save(tmp_path / "again.json")
    assert_same_fit_file(tmp_path / "again.json", DATA / "fit_v4.json")
    assert isinstance(fit.model.link, rp.links.Hyperbolic) and fit.vix_rmse > 0
    assert len(fit.plot().axes) > 8
    with warnings.catch_warnings(action="ignore"):
        call, custom = rp.price(fit, [rp.European(1.05, 0.3), rp.Asian(1.05, 0.3, fixings=[0.3])])
    assert abs(call.value - custom.value) < 4 * custom.error + 5e-5 < 5e-4


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_marks_end_where_a_links_variance_passes_out_of_reach(index):
    model = rp.RoughBergomi(0.2, 4.0, -0.8, 0.04, link=rp.links.Mixed(0.3, 0.3))
    fit = rp.calibrate(index, fixed=vars(model))
    assert fit.model == model and not fit.marks()["gave_way"].any()
    with pytest.raises(ValueError, match="past the end of the marked surface"):
        rp.smile(fit, 20)


@pytest.mark.slow
def test_a_fit_with_a_function_says_first_that_it_cannot_be_saved(index, tmp_path):
    with pytest.warns(UserWarning) as said:
        fit = rp.calibrate(index, link=AS_FUNCTION.link, max_evaluations=2)
    assert "cannot be saved" in str(said[0].message)
    with pytest.raises(ValueError, match="cannot be saved"):
        fit.save(tmp_path / "fit.json")


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_minimum_variance_delta_follows_the_links_slope(scheme):
    """At a hurst of 1/2 a move of the driver is a move of the link's shift, and of xi with it."""
    nodes, masses = np.polynomial.hermite_e.hermegauss(80)
    engine = rp.MonteCarlo(paths=2**17, steps=64, scheme=scheme, dtype="float64")

    def moved(move):
        before, after = (rp.links.Hyperbolic(-1 + shift, 1.3, 0.4) for shift in (0, move))

        def xi(times):
            y = 2 * np.sqrt(times)[:, None] * nodes
            return 0.04 * (after(y) ** 2 @ masses) / (before(y) ** 2 @ masses)

        return rp.RoughBergomi(0.5, 2, -0.7, xi, link=after)

    put = rp.European(0.95, 0.6, "put")
    up, down = (rp.price(moved(move), put, engine=engine).value for move in (0.02, -0.02))
    found = rp.greeks(moved(0), put, engine=engine, which=["delta", "min_variance_delta"])
    expected = found.delta.value + -0.7 * 2 / 0.2 * (up - down) / 0.04
    greek = found.min_variance_delta
    assert abs(greek.value - expected) < 4 * greek.error + 0.002 < 0.006
