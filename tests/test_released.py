"""Seeded results of the releases so far, which every later release must give again."""

import io

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import roughpricer as rp
from tests.support import PAPER, ROOT, STEPPED, paper

MARKET, FIXINGS, STRIKES = rp.Market(100, 0.03, 0.01), [0.1, 0.25, 0.5], [-0.2, 0, 0.1]


def engine(**settings):
    return rp.MonteCarlo(paths=20_000, steps=48, seed=3, dtype="float64", **settings)


@pytest.mark.parametrize(
    ("settings", "vols"),
    [
        ({}, [0.2747107967, 0.2018826141, 0.1692462382]),
        ({"extrapolate": True}, [0.2776081749, 0.2030908094, 0.1653593465]),
        ({"estimator": "plain"}, [0.2725165374, 0.2028679717, 0.1701178013]),
        ({"scheme": rp.Exact()}, [0.2747549735, 0.2017903202, 0.1691178981]),
        ({"scheme": rp.Hybrid(0, "forward")}, [0.2057841191, 0.1369460164, 0.0983122901]),
    ],
)
def test_smiles_at_fixed_sizes(settings, vols):
    found = rp.smile(PAPER, 0.5, log_strikes=STRIKES, engine=engine(**settings))
    assert_allclose(found.implied_vols, vols, atol=1e-8)


def test_the_hybrid_scheme_to_a_tolerance():
    chosen = rp.MonteCarlo(scheme=rp.Hybrid(), dtype="float64", seed=3)
    found = rp.smile(PAPER, 0.5, log_strikes=STRIKES, engine=chosen)
    assert_allclose(found.implied_vols, [0.2774612675, 0.2029965194, 0.1652117058], atol=1e-8)
    assert (found.run.paths, found.run.steps) == (81_920, 256)


@pytest.mark.parametrize(
    ("contract", "expected"),
    [
        (rp.European(105, 0.5), (3.6296242715, 0.0098676898)),
        (rp.Digital(95, 0.5, "put"), (0.2756472671, 0.0007551126)),
        (rp.Asian(100, 0.5), (3.6503918701, 0.0133255381)),
        (rp.Asian(100, 0.5, fixings=FIXINGS), (3.9617883799, 0.0131326597)),
        (rp.Barrier(100, 0.5, barrier=85, direction="down"), (5.9384776281, 0.0130904278)),
        (
            rp.Barrier(100, 0.5, barrier=110, direction="up", fixings=FIXINGS),
            (1.4531793747, 0.0179546595),
        ),
        (rp.Lookback(None, 0.5), (13.1965318, 0.0301324096)),
        (rp.ForwardStart(1, 0.5, start=0.2), (4.4421700267, 0.023366756)),
        (rp.Cliquet(FIXINGS, local_cap=0.02, global_floor=0), (0.0153075038, 0.000108578)),
        (rp.VarianceSwap(0.5, fixings=FIXINGS), (0.0582763008, 0.0007056262)),
        (rp.VolatilitySwap(0.5), (0.2105963657, 0.0001597419)),
        (
            rp.Custom(lambda paths: paths.variance[:, 1] * paths.spot[:, -1], 0.5, fixings=FIXINGS),
            (5.0186519433, 0.0924620352),
        ),
    ],
    ids=lambda value: type(value).__name__,
)
def test_prices_at_fixed_sizes(contract, expected):
    value, error = rp.price(PAPER, contract, market=MARKET, engine=engine())
    assert_allclose([value, error], expected, rtol=1e-6)


def test_greeks_at_fixed_sizes():
    found = rp.greeks(PAPER, rp.European(105, 0.5), market=MARKET, engine=engine())
    expected = {
        "delta": 0.5041009974,
        "gamma": 0.036089012,
        "min_variance_delta": 0.3131376627,
        "vega": 22.9516171919,
        "hurst": -7.8713664027,
        "eta": -0.8471068332,
        "rho": 1.0729780197,
    }
    assert {name: getattr(found, name).value for name in expected} == pytest.approx(expected, 1e-5)


def test_the_errors_of_an_extrapolated_smile():
    found = rp.smile(PAPER, 0.5, log_strikes=STRIKES, engine=engine(extrapolate=True))
    assert_allclose(found.vol_errors, [9.396413483e-4, 7.042934468e-4, 9.999529614e-4], rtol=1e-6)


DECAYING, TO_TOLERANCE = paper(xi=STEPPED, decay=0.8), rp.MonteCarlo(dtype="float64", seed=3)
NOTE = rp.Autocallable(FIXINGS, coupon=0.02, knock_in=0.7)


def test_a_surface_and_its_jacobian_to_a_tolerance():
    found = rp.surface(
        DECAYING, [0.25, 1.5], log_strikes=STRIKES, engine=TO_TOLERANCE, jacobian=True
    )
    vols = [[0.3009884012, 0.2088969198, 0.1612706726], [0.2442657573, 0.2064532316, 0.1873147585]]
    slopes = [-0.0384433, -0.0074015, -0.0097208, 0.1264498, 0.4423162, 1.2485815, 0.0029138]
    assert_allclose(found.implied_vols, vols, atol=1e-8)
    assert_allclose(found.jacobian[1, 0], slopes, atol=1e-6)


@pytest.mark.parametrize(
    ("contract", "expected"),
    [
        (rp.Asian(100, 0.5, fixings=FIXINGS), (4.234093002, 0.005584411931)),
        (NOTE, (0.9970599073, 5.671944657e-05)),
        (rp.Cliquet(FIXINGS, local_cap=0.02, global_floor=0), (0.01594707581, 8.586300716e-05)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_prices_to_a_tolerance(contract, expected):
    value, error = rp.price(DECAYING, contract, market=MARKET, engine=TO_TOLERANCE)
    assert_allclose([value, error], expected, rtol=1e-6)


def test_greeks_to_a_tolerance():
    expected = {"delta": 0.002067147, "vega": -0.124251272, "hurst": -0.013232233}
    expected |= {"decay": 0.000298263, "theta": 0.118930137}
    found = rp.greeks(DECAYING, NOTE, market=MARKET, engine=TO_TOLERANCE, which=expected)
    assert {name: getattr(found, name).value for name in expected} == pytest.approx(expected, 1e-5)


def test_paths_and_the_vix():
    assert rp.simulate(PAPER, 0.5, engine=engine()).spot[7, -1] == pytest.approx(0.9813308852)
    assert rp.vix_smile(PAPER, 0.25, engine=engine()).forward == pytest.approx(0.2133220132)


def test_the_default_engine_still_shows_the_hybrid_scheme():
    assert rp.MonteCarlo().scheme == rp.Hybrid(1, "optimal")
    assert rp.MonteCarlo(paths=10).scheme.kappa == 1


def test_the_averaged_scheme_at_fixed_sizes():
    found = rp.smile(PAPER, 0.5, log_strikes=STRIKES, engine=engine(scheme=rp.Averaged()))
    assert_allclose(found.implied_vols, [0.2771729519, 0.2023772034, 0.1646592639], atol=1e-8)


def test_a_link_by_the_hybrid_scheme():
    model = paper(hurst=0.22, eta=3.28, decay=0.76, link=rp.links.Hyperbolic(-1.6, 1.09, 0.94))
    found = rp.smile(model, 0.5, log_strikes=STRIKES, engine=engine())
    assert_allclose(found.implied_vols, [0.2814668553, 0.1822665159, 0.1405143033], atol=1e-8)


@pytest.mark.parametrize(
    ("version", "vols"),
    [
        (3, [[0.24260929, 0.14742041, 0.11361865], [0.18160112, 0.14897619, 0.13458438]]),
        (4, [[0.27790766, 0.15958498, 0.11877179], [0.19723924, 0.16039929, 0.14121972]]),
    ],
)
def test_saved_marks(version, vols):
    fit = rp.load(ROOT / "tests" / "data" / f"fit_v{version}.json")
    assert_allclose(rp.surface(fit, [0.3, 3], log_strikes=STRIKES).implied_vols, vols, atol=1e-8)


@pytest.mark.parametrize(
    ("changes", "scheme", "expected"),
    [
        ({}, rp.Hybrid(), [104.46933015, 97.084605118, 0.010807089705]),
        ({"xi": STEPPED, "decay": 0.8}, rp.Hybrid(), [103.96197289, 100.9945545, 0.013132775935]),
        ({"hurst": 0.5, "decay": 9}, rp.Hybrid(), [106.07571532, 103.4282303, 0.066798886568]),
        (
            {"link": rp.links.Hyperbolic(-1.6, 1.09, 0.94)},
            rp.Hybrid(),
            [105.05217804, 99.456086703, 0.017410538994],
        ),
        ({}, rp.Exact(), [104.45939847, 97.054755371, 0.011004721539]),
        ({"decay": 2}, rp.Hybrid(3), [104.62827022, 97.313478214, 0.014203182833]),
        ({}, rp.Hybrid(0, "forward"), [104.71054233, 101.20792582, 0.013759420447]),
    ],
)
def test_simulated_paths(changes, scheme, expected):
    market = rp.Market(100, 0.03, 0.01, cash_dividends=[(0.3, 2.0)])
    sizes = rp.MonteCarlo(paths=45, steps=21, seed=3, dtype="float64", scheme=scheme)
    paths = rp.simulate(paper(**changes), 0.7, market=market, engine=sizes)
    found = paths.spot[44, 5], paths.spot[7, -1], paths.variance[33, -1]
    assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("sizes", "vols", "slopes"),
    [
        ({}, [0.2555519886, 0.1788463305], [-0.01862538, 0.01351194, -0.03835888, 2.26809614]),
        (
            {"paths": 4_096, "steps": 32},
            [0.2532774145, 0.1794300212],
            [-0.00886801, 0.01192371, -0.03469953, 2.25249289],
        ),
    ],
)
def test_vols_beside_a_strike_that_no_path_reaches(sizes, vols, slopes):
    chosen = rp.MonteCarlo(seed=3, dtype="float64", **sizes)
    model = rp.RoughBergomi(0.15, 1.9, -0.8, 0.04)
    found = rp.surface(model, [0.1], log_strikes=[-0.1, 0, 0.6], engine=chosen, jacobian=True)
    assert_allclose(found.implied_vols[0, :2], vols, atol=1e-8)
    assert_allclose(found.jacobian[0, 0, :4], slopes, atol=1e-7)


MEMORY_NOTE = rp.Autocallable(FIXINGS, coupon=0.02, coupon_levels=0.9, memory=True, knock_in=0.7)


@pytest.mark.parametrize(
    ("contract", "scheme", "expected"),
    [
        (MEMORY_NOTE, rp.Averaged(), [1.00967, 0.00031918798, -0.15280592, -0.064633445]),
        (
            rp.Barrier(100, 0.5, barrier=115, direction="up", fixings=FIXINGS),
            rp.Averaged(),
            [3.2967054, 0.026599774, -13.260288, -5.8250623],
        ),
        (
            rp.Barrier(100, 0.5, barrier=85, direction="down"),
            rp.Hybrid(),
            [5.6949305, 0.65254721, 20.028858, 6.4787733],
        ),
        (rp.Lookback(None, 0.5), rp.Hybrid(), [12.368517, 0.12180051, 48.594486, 15.273848]),
        (
            rp.Bermudan(100, 0.5, "put", exercises=FIXINGS),
            rp.Averaged(),
            [5.0234905, -0.36484029, 24.201788, 7.7138009],
        ),
        (
            rp.Custom(lambda paths: paths.spot.max(axis=1), 0.5, fixings=FIXINGS),
            rp.Averaged(),
            [105.71188, 0.81270238, 30.053492, 8.4884563],
        ),
    ],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.filterwarnings("ignore:of the Greeks of the Bermudan")
def test_the_greeks_of_payoffs_on_the_path(contract, scheme, expected):
    sizes = rp.MonteCarlo(paths=4_096, steps=48, seed=3, dtype="float64", scheme=scheme)
    which = ["delta", "vega", "bucket_vegas"]
    found = rp.greeks(DECAYING, contract, market=MARKET, engine=sizes, which=which)
    values = found.price, found.delta, found.vega, found.bucket_vegas[0]
    assert_allclose([greek.value for greek in values], expected, rtol=1e-5)


DESK = """type,strike,maturity,fixings,barrier,side,contracts
put,4800,0.3,,,sell,2
asian call,5000,0.5,0.02;0.25;0.5,,buy,3
up-and-out call,5000,0.5,,5600,,1
vix call,20,0.2,,,buy,1
stock,,,,,sell,5
"""


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_book_on_a_saved_fit():
    fit = rp.load(ROOT / "tests" / "data" / "fit_v3.json")
    sizes = rp.MonteCarlo(paths=4_096, steps=32, seed=3, dtype="float64")
    rows = rp.book(fit, io.StringIO(DESK), engine=sizes, greeks="theta").to_frame()
    values = [-170.663231, 403.086205, 103.102373, 1.71288782, -25_000]
    thetas = [281.04477, -1133.14703, 105.520251, -1.71683182, 0]
    assert_allclose(rows[["value", "theta"]].T, [values, thetas], rtol=1e-4, atol=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_books_columns_keep_their_places():
    fit = rp.load(ROOT / "tests" / "data" / "fit_v3.json")
    sizes = rp.MonteCarlo(paths=4_096, steps=32, seed=3, dtype="float64")
    trades = pd.read_csv(io.StringIO(DESK), dtype=str).assign(desk="A")
    book = rp.book(fit, trades, engine=sizes, greeks=["vega", "sticky_strike_delta"])
    released = (
        "id type quantity price value error bias status delta delta_error vega vega_error "
        "sticky_strike_delta sticky_strike_delta_error details note scheme paths steps fixings "
        "implied_vol bid ask kind strike maturity barrier terms vega_point desk"
    )
    rows = book.to_frame()
    assert " ".join(rows.columns).startswith(released)
    assert list(book.totals) == ["value", "delta", "vega", "sticky_strike_delta"]
    deltas = [0.56608641, 1.6149355, 0.06441643, 0, -5]
    vegas = [-15.701844, 20.112441, -8.2573208, 0.36169121, 0]
    assert_allclose(rows[["sticky_strike_delta", "vega_point"]].T, [deltas, vegas], rtol=1e-4)


def test_a_fit_from_a_start():
    quotes = rp.read_quotes(ROOT / "tests" / "data" / "model_chain.csv")
    sizes = rp.MonteCarlo(paths=4_096, steps=16, scheme=rp.Averaged(), dtype="float64")
    start = rp.RoughBergomi(0.12, 1.7, -0.7, 0.04)
    model = rp.calibrate(quotes, max_maturity=0.3, start=start, engine=sizes).model
    assert_allclose([model.hurst, model.eta, model.rho], [0.099927, 1.793504, -0.798464], rtol=1e-4)
