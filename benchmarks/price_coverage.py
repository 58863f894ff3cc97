"""How often a price marked "ok" is within its tolerance of a much finer run."""

import warnings

import numpy as np
from scipy.stats import qmc

import roughpricer as rp
from benchmarks.coverage import STEPPED
from benchmarks.harness import BP, report
from roughpricer.model.curve import swap_vol

CASES = 42
MARKET = rp.Market(1.0, 0.03, 0.01)


def contracts(maturity: float, width: float) -> dict[str, object]:
    """`width` is the deviation of the last log spot, so that every term is within reach."""
    months, weeks = (maturity * np.arange(1, count + 1) / count for count in (12, 48))
    uneven = maturity * np.array([0.13, 0.2, 0.55, 0.6, 1.0])
    up, down = np.exp(0.8 * width), np.exp(-width)
    return {
        "European": rp.European(up, maturity),
        "digital": rp.Digital(np.exp(0.2 * width), maturity),
        "Asian, uneven": rp.Asian(1.0, maturity, "put", fixings=uneven),
        "Asian, continuous": rp.Asian(np.exp(0.3 * width), maturity),
        "up-and-out": rp.Barrier(1.0, maturity, barrier=up, direction="up", fixings=months),
        "down-and-in": rp.Barrier(
            1.0, maturity, "put", barrier=down, direction="down", knock="in", fixings=weeks
        ),
        "barrier, continuous": rp.Barrier(1.0, maturity, barrier=down, direction="down"),
        "lookback": rp.Lookback(1.0, maturity, fixings=months),
        "forward start": rp.ForwardStart(1.0, maturity, start=0.6 * maturity),
        "cliquet": rp.Cliquet(months, local_floor=-width / 4, local_cap=width / 8, global_floor=0),
        "variance swap": rp.VarianceSwap(maturity, fixings=weeks),
        "volatility swap": rp.VolatilitySwap(maturity, fixings=months),
        "autocallable": rp.Autocallable(months[2::3], coupon=0.02, memory=True, knock_in=down),
        "Custom": rp.Custom(drawdown, maturity, fixings=uneven),
    }


def drawdown(paths: rp.Paths) -> np.ndarray:
    return paths.spot.max(axis=1) - paths.spot[:, -1]


def reference(found: rp.Price, *, hybrid: bool) -> rp.MonteCarlo:
    if hybrid:
        steps, paths = max(3_072, 2 * found.run.steps), min(max(4 * found.run.paths, 2**20), 2**21)
        return rp.MonteCarlo(paths=paths, steps=steps, extrapolate=True, seed=1_000)
    paths = min(max(8 * found.run.paths, 2**20), 2**22)
    steps = min(max(4 * found.run.steps, 384), 1_024)
    return rp.MonteCarlo(paths=paths, steps=steps, scheme=rp.Averaged(), seed=1_000)


def main() -> None:
    low, high = [np.log(0.04), 0.8, -0.95, np.log(0.1)], [np.log(0.4), 2.5, -0.2, np.log(2.5)]
    rows = []
    for at, point in enumerate(qmc.scale(qmc.Halton(4, seed=2).random(CASES), low, high)):
        hurst, eta, rho, maturity = np.exp(point[0]), point[1], point[2], np.exp(point[3])
        model = rp.RoughBergomi(hurst, eta, rho, STEPPED if at % 2 else 0.05, decay=at % 5 // 4)
        vol = swap_vol(model.xi, maturity)
        choices = list(contracts(maturity, vol * maturity**0.5).items())
        name, contract = choices[at % len(choices)]
        found = rp.price(model, contract, market=MARKET, engine=rp.MonteCarlo(seed=at))
        hybrid = at % 3 == 0 or found.run.scheme == "hybrid"
        fine = rp.price(model, contract, market=MARKET, engine=reference(found, hybrid=hybrid))
        tolerance = 2 * BP * (2 * vol if name == "variance swap" else 1)
        miss, noise = abs(found.value - fine.value) / tolerance, fine.error / tolerance
        rows.append((found.status == "ok", hybrid, miss, noise))
        print(
            f"{name:<20} H {hurst:.2f} eta {eta:.1f} rho {rho:+.2f} T {maturity:.2f}: "
            f"{found.status[:9]:<9} in {found.run.seconds:4.1f} s; miss {miss:.2f} of the "
            f"tolerance; {fine.run.scheme} reference with noise {noise:.2f}",
            flush=True,
        )
    ok, hybrid, misses, noises = map(np.array, zip(*rows, strict=True))
    report(f"prices of {CASES} that are ok", ok.sum())
    report("  % of those within the tolerance", 100 * (misses[ok] <= 1).mean(), least=95)
    report("  of which the reference is the hybrid scheme", hybrid[ok].sum(), least=10)
    report("the references' own noise, which counts as a miss: median share", np.median(noises))


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    main()
