"""The averaged scheme against the hybrid one over a wide box: how often a vol marked "ok" is wrong.

The arguments are the number of models and the seed that spreads them.
"""

import sys
import warnings
from collections.abc import Iterator
from itertools import product
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.stats import qmc

import roughpricer as rp
from benchmarks.harness import BP, report
from roughpricer.smiles import pricing

#: In units of the variance swap's vol, times the root of the maturity.
DEVIATIONS = np.array([-4, -3, -2, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3, 4])
ENGINES = {
    "the default tolerance": {},
    "16,384 paths of 32 steps": {"paths": 2**14, "steps": 32, "scheme": rp.Averaged()},
    "262,144 paths of 128 steps": {"paths": 2**18, "steps": 128, "scheme": rp.Averaged()},
}
#: The strikes of one smile miss together, so each is run on several seeds.
RUNS = 4
REFERENCE = {"paths": 400_000, "steps": 1_024, "scheme": rp.Hybrid(), "extrapolate": True}


def link_at(kind: int, a: float, b: float, c: float) -> object:
    """Return one of the links, given three numbers between 0 and 1."""
    return [
        None,
        rp.links.Hyperbolic(4 * a - 3, 0.5 + 2 * b, c**2),
        None,
        rp.links.Mixed(a, 1.2 * b),
        rp.links.Polynomial(0.05 + a, 1, 0, 0.4 * b, 0, 0.06 * c),
    ][kind % 5]


def cases(count: int, seed: int) -> Iterator[tuple[rp.RoughBergomi, float]]:
    for at, point in enumerate(qmc.Halton(9, seed=seed).random(count)):
        hurst, eta, rho, xi, decay, maturity, *shape = point
        model = rp.RoughBergomi(
            hurst=min(0.04 * 14**hurst, 0.5),
            eta=0.5 + 3.5 * eta,
            rho=-0.999 + 1.3 * max(rho - 0.1, 0) ** 1.5,
            xi=0.01 * 16**xi,
            decay=10 * max(2 * decay - 1, 0) ** 2,
            link=link_at(at // 3, *shape),
        )
        yield model, 0.03 * 80 ** (maturity**0.7)


def smile(model: rp.RoughBergomi, maturity: float, seed: int, settings: dict) -> rp.Smile:
    logs = DEVIATIONS * (model.xi * maturity) ** 0.5
    return rp.smile(model, maturity, log_strikes=logs, engine=rp.MonteCarlo(seed=seed, **settings))


def compared(found: rp.Smile, reference: rp.Smile) -> pd.DataFrame:
    """Return each vol's miss, and what three standard errors and the stated biases allow."""
    allowed = 3 * np.hypot(found.vol_errors, reference.vol_errors)
    allowed += np.abs(found.vol_bias) + np.abs(reference.vol_bias)
    return pd.DataFrame(
        {
            "deviations": DEVIATIONS,
            "ok": found.status == "ok",
            "miss": found.implied_vols - reference.implied_vols,
            "allowed": allowed,
            "reference_bias": np.abs(reference.vol_bias),
        }
    )[reference.status == "ok"]


def main(count: int = 240, seed: int = 1) -> None:
    frames = []
    for case, (model, maturity) in enumerate(cases(count, seed)):
        # Far strikes that were priced again would no longer be the hybrid scheme's.
        with patch.object(pricing, "with_far_strikes", lambda *given, **_: (given[3], None)):
            reference = smile(model, maturity, 10_000 + case, REFERENCE)
        for (name, settings), run in product(ENGINES.items(), range(RUNS)):
            try:
                rows = compared(smile(model, maturity, case + 1_000 * run, settings), reference)
            except ValueError:  # the averaged scheme refuses the link
                rows = compared(reference, reference).assign(ok=False)
            frames.append(rows.assign(engine=name, hurst=model.hurst))
    table = pd.concat(frames)
    for name, rows in [*table.groupby("engine", sort=False), ("all", table)]:
        ok = rows[rows["ok"]]
        report(f"{name}: % of {len(rows):,} vols ok", 100 * len(ok) / len(rows))
        report("  % of those that miss", 100 * (ok["miss"].abs() > ok["allowed"]).mean(), most=1)
        is_rough = ok["hurst"] < 0.1
        missed = ok["miss"].abs() > ok["allowed"] - ok["reference_bias"]
        report("  % if the reference's bias is not allowed for", 100 * missed.mean())
        report("  % of that kind, with hurst from 0.1", 100 * missed[~is_rough].mean())
        report("  the median allowed, bp", ok["allowed"].median() / BP)
        report("  the most beyond that, bp", (ok["miss"].abs() - ok["allowed"]).max() / BP)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    main(*map(int, sys.argv[1:]))
