"""`implied_vols` against closed forms, other schemes and another implementation."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

import roughpricer as rp
from roughpricer.benchmarking.surfaces import BOX, LOG_STRIKES, MATURITIES, box_parameters
from tests.support import BP, STEPPED, assert_within, paper

#: By hurst, eta, rho and xi: the vols at `WING_STRIKES`. They are from a separate implementation of
#: the hybrid scheme with a learnt drift, extrapolated in the steps. Its noise is up to 9 bp at the
#: first strike, where it is low by about twice that, and 2 bp at the others.
WINGS = {
    (0.305, 3.827, -0.827, 0.152): (0.9166, 0.2078, 0.2877, 0.18),
    (0.225, 1.982, -0.246, 0.071): (0.5776, 0.2726, 0.3607, 0.278),
    (0.32, 0.596, -0.31, 0.091): (0.38, 0.2903, 0.2895, 0.285),
    (0.232, 3.26, -0.692, 0.078): (0.7878, 0.2107, 0.3136, 0.2052),
    (0.154, 1.911, -0.777, 0.049): (0.6213, 0.1496, 0.2069, 0.1518),
    (0.4, 1.481, -0.538, 0.157): (0.595, 0.35, 0.342, 0.3156),
    (0.485, 3.037, -0.49, 0.052): (0.5308, 0.2059, 0.2733, 0.2234),
    (0.164, 3.895, -0.511, 0.027): (0.708, 0.2138, 0.358, 0.2103),
}
WING_TIMES, WING_STRIKES = [0.1, 0.1, 0.1, 0.6], np.log([[0.5], [1.2], [1.5], [1.5]])


def test_far_strikes_match_another_implementation():
    parameters = dict(zip(BOX, np.transpose(list(WINGS)), strict=True))
    vols, errors = rp.implied_vols(WING_TIMES, WING_STRIKES, **parameters, errors=True)
    slack = np.array([20, 6, 6, 6]) * BP
    assert_within(
        vols[..., 0], list(WINGS.values()), errors[..., 0], cap=30 * BP, sigmas=2, slack=slack
    )


@pytest.mark.parametrize(
    ("parameters", "maturity", "strike", "expected"),
    [
        # The hybrid scheme with 2**22 paths of 1,024 steps, extrapolated. Noise: up to 5 bp.
        ((0.15, 4, -0.95, 0.16), 0.1, 0.5, 0.9927),
        ((0.15, 4, -0.1, 0.16), 2, 0.5, 0.3377),
        ((0.5, 4, -0.95, 0.16), 2, 0.5, 0.3257),
        # The separate implementation, on 16,384 steps. Noise: 8 to 22 bp.
        ((0.15, 4, -0.95, 0.01), 0.1, 1.5, 0.1954),
        ((0.15, 4, -0.95, 0.16), 2, 1.5, 0.1314),
        ((0.15, 4, -0.1, 0.01), 0.1, 1.5, 0.3816),
    ],
)
def test_the_hardest_corners_are_within_30_bp_and_two_errors(
    parameters, maturity, strike, expected
):
    model = dict(zip(BOX, parameters, strict=True))
    vols, errors = rp.implied_vols(maturity, np.log(strike), **model, errors=True)
    assert_within(vols[0], [expected], errors[0], cap=35 * BP, sigmas=2, slack=30 * BP)


@pytest.mark.parametrize("engine", [None, rp.MonteCarlo(paths=2_000, steps=100)])
def test_a_surface_has_them_too(engine):
    parameters = (0.154, 1.911, -0.777, 0.049)
    model = rp.RoughBergomi(*parameters)
    found = rp.surface(model, WING_TIMES[:3], log_strikes=WING_STRIKES[:3], engine=engine)
    assert not any(smile.status[0].startswith("unresolved") for smile in found)
    assert_within(
        found.filled_vols[:, 0],
        WINGS[parameters][:3],
        found.vol_errors[:, 0],
        cap=10 * BP,
        slack=12 * BP,
    )


@pytest.mark.parametrize("rho", [-0.9, -0.3, 0.0])
def test_far_strikes_of_a_short_maturity_have_sabrs_limit(rho):
    """At a hurst of 1/2 the model is lognormal SABR. The furthest price here is under 1e-300."""
    eta, vol, strikes = 1.0, 0.2, np.array([-0.5, -0.1, -0.02, 0.03, 0.2, 0.4])
    scaled = -eta / 2 * strikes / vol
    distance = np.log((np.sqrt(1 - 2 * rho * scaled + scaled**2) + scaled - rho) / (1 - rho))
    vols, errors = rp.implied_vols(
        0.002, strikes, hurst=0.5, eta=eta, rho=rho, xi=vol**2, errors=True
    )
    assert_within(vols[0], vol * scaled / distance, errors[0], cap=3 * BP, slack=0.5 * BP)


@pytest.mark.parametrize("rho", [-1, -0.5, 0, 1])
def test_no_volatility_of_variance_gives_the_variance_swaps_vol(rho):
    times, strikes = np.array([0.05, 0.3, 3.0]), [-1, -0.1, -1e-3, 0, 0.01, 0.5]
    totals = np.array([0.05 * 0.09, 0.009 + 0.2 * 0.03, 0.009 + 0.35 * 0.03 + 2.55 * 0.06])
    vols, errors = rp.implied_vols(
        times, strikes, hurst=0.1, eta=0, rho=rho, xi=STEPPED, errors=True
    )
    assert_within(vols, np.sqrt(totals / times)[:, None], errors, cap=20 * BP, slack=0.01 * BP)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"hurst": 0.025, "eta": 3.0, "rho": -0.5},
        {"hurst": 0.5, "eta": 6.0, "decay": 12.0, "rho": -0.6},
        {"rho": -1.0, "eta": 1.2, "xi": STEPPED, "decay": 1.5},
        {"hurst": 0.22, "eta": 3.28, "decay": 0.76, "link": rp.links.Hyperbolic(-1.6, 1.09, 0.94)},
        {"hurst": 0.5, "eta": 1.0, "decay": 3.0, "link": rp.links.Polynomial(0.6, 1, 0, 0.1)},
        {"link": rp.links.Mixed(0.3, 0.4), "xi": STEPPED},
    ],
    ids=str,
)
def test_the_averaged_scheme_agrees_where_it_reaches(changes):
    model, times, strikes = paper(**changes), [0.25, 2.0], [-0.2, -0.01, 0, 0.01, 0.08]
    fine = rp.MonteCarlo(paths=2**17, steps=512, scheme=rp.Averaged(), seed=1)
    expected = rp.surface(model, times, log_strikes=strikes, engine=fine)
    engine = rp.MonteCarlo(paths=2**16)
    vols, errors = rp.implied_vols(times, strikes, **vars(model), engine=engine, errors=True)
    errors = np.hypot(errors, expected.vol_errors)
    assert_within(vols, expected.implied_vols, errors, cap=8 * BP, slack=4 * BP)


@pytest.mark.slow
def test_the_box_has_no_holes_and_about_ten_bp_of_noise_near_the_money():
    corners = np.array(list(product(*BOX.values()))).T
    inside = box_parameters(48)
    parameters = {
        name: np.append(inside[name], ends) for name, ends in zip(BOX, corners, strict=True)
    }
    vols, errors = rp.implied_vols(MATURITIES, LOG_STRIKES, **parameters, errors=True)
    assert (vols > 0.01).all() and errors.max() < 80 * BP and errors[..., 5].max() < 15 * BP


@pytest.mark.slow
def test_the_errors_are_the_spread_over_seeds():
    def run(seed):
        engine = rp.MonteCarlo(seed=seed, steps=32)
        model = {"hurst": 0.15, "eta": 2.5, "rho": -0.8, "xi": 0.04}
        return rp.implied_vols([0.1, 1.5], LOG_STRIKES[::5], **model, engine=engine, errors=True)

    vols, errors = np.array([run(seed) for seed in range(100)]).swapaxes(0, 1)
    assert_allclose(vols.std(axis=0), np.sqrt(np.mean(errors**2, axis=0)), rtol=0.25)


def test_puts_give_way_to_calls_with_no_jump():
    vols = rp.implied_vols(0.5, [-1e-9, 0, 1e-9], **vars(paper()))
    assert np.ptp(vols) < 1e-8


def test_a_smile_says_how_near_its_far_strikes_came():
    found = rp.smile(paper(), 7 / 365, log_strikes=[0.08, -4])
    assert found.status[0] == "ok" and found.status[1].startswith("imprecise: within about")
    assert "give implied_vols more paths" in found.status[1]
    assert 2 * found.vol_errors[0] + abs(found.vol_bias[0]) <= 10 * BP
    with pytest.warns(UserWarning, match="log_strikes start at 25"):
        hopeless = rp.smile(paper(eta=0.1), 1e-4, log_strikes=[25])
    assert hopeless.status[0].startswith("unresolved") and np.isnan(hopeless.implied_vols[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "changes", "strikes"),
    [
        (rp.links.Polynomial(1, 0.2, 1), {"eta": 2, "rho": -0.5}, [-0.5, 0.5, 0.6]),
        (rp.links.Polynomial(0.01, 1, 0, 0.214, 0, 0.227), {"eta": 1, "rho": -0.65}, [-0.6, 0.3]),
    ],
)
@pytest.mark.usefixtures("no_second_pricing")
def test_a_link_with_two_ways_to_a_strike_counts_both(link, changes, strikes):
    model = paper(hurst=0.5, link=link, xi=0.04, **changes)
    undrifted = rp.MonteCarlo(paths=2**22, steps=256, extrapolate=True)
    expected = rp.smile(model, 0.25, log_strikes=strikes, engine=undrifted)
    vols, errors = rp.implied_vols(0.25, strikes, **vars(model), errors=True)
    errors = np.hypot(errors[0], expected.vol_errors)
    assert_within(vols[0], expected.implied_vols, errors, cap=20 * BP, slack=2 * BP)
