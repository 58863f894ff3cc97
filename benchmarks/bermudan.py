"""A Bermudan put by a plain script with a far richer regression, beside the library's price."""

from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import toeplitz

import roughpricer as rp

HURST, ETA, RHO, XI, RATE, STRIKE = 0.1, 1.9, -0.9, 0.09, 0.05, 1.05
STEPS, DATES, DEGREE = 120, 12, 4


def simulate(paths, seed):
    """Return the discounted gain at each date, and the state at each but the last."""
    generator, dt, power = np.random.default_rng(seed), 1 / STEPS, HURST + 0.5
    driver, extra, own = (generator.standard_normal((paths, STEPS), "f4") for _ in range(3))
    scale = ETA * np.sqrt(2 * HURST) * dt**HURST
    weights = np.triu(toeplitz(scale * np.diff(np.arange(STEPS + 1) ** power) / power)).astype("f4")
    leftover = scale * np.sqrt(0.5 / HURST - power**-2)
    process = np.pad(driver @ weights + leftover * extra, ((0, 0), (1, 0)))[:, :-1]
    variance = XI * np.exp(process - ETA**2 / 2 * (np.arange(STEPS) * dt) ** (2 * HURST))
    shocks = RHO * driver + np.sqrt(1 - RHO**2) * own
    stride = STEPS // DATES
    returns = np.sqrt(variance * dt) * shocks + (RATE - variance / 2) * dt
    spots = np.exp(np.cumsum(returns, axis=1))[:, stride - 1 :: stride]
    states = []
    for date, step in enumerate(range(stride, STEPS, stride)):
        ahead = driver[:, :step] @ weights[:step, step:]
        means = [ahead[:, :span].mean(axis=1) for span in (stride - 1, STEPS, 3 * stride)]
        states.append(np.array([5 * (spots[:, date] - 0.9), process[:, step], *means]))
    return np.maximum(STRIKE - spots, 0) * np.exp(-RATE * np.arange(1, DATES + 1) / DATES), states


def stopped(gains, states, rules):
    """Return what each path gets. A date with no rule yet learns one from these paths."""
    held = gains[:, -1].copy()
    for date in reversed(range(DATES - 1)):
        paths = np.flatnonzero(gains[:, date] > 0)
        state = states[date][:, paths]
        powers = (c for d in range(DEGREE + 1) for c in combinations_with_replacement(range(5), d))
        design = np.array([state[list(chosen)].prod(axis=0) for chosen in powers])
        if date not in rules:
            rules[date] = np.linalg.lstsq(design @ design.T, design @ held[paths], rcond=1e-13)[0]
        exercised = paths[gains[paths, date] > rules[date] @ design]
        held[exercised] = gains[exercised, date]
    return held


if __name__ == "__main__":
    rules = {}
    stopped(*simulate(200_000, 0), rules)
    values = stopped(*simulate(400_000, 1), rules)
    print(f"126 functions of 5 variables: {values.mean():.5f} +- {values.std() / 400_000**0.5:.5f}")
    put = rp.Bermudan(STRIKE, 1.0, "put", exercises=np.arange(1, DATES + 1) / DATES)
    model, market = rp.RoughBergomi(HURST, ETA, RHO, XI), rp.Market(1, RATE)
    for engine in (rp.MonteCarlo(paths=400_000, steps=STEPS), None):
        found = rp.price(model, put, market=market, engine=engine)
        print(f"roughpricer, {found.run.scheme} scheme: {found}")
