"""The recipe in docs/architecture.md for a new parameter, followed on a copy of the package.

The parameter is a floor under the variance, as a share of xi. The same model can be had from the
mixed link, which gives the right answers.
"""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

ROW = """    Parameter(
        name="floor",
        meaning="The share of the variance that is not random",
        limits=(0, 0.99),
        domain=(0, 1),
        default=0.0,
        fit_start=0.2,
        fit_bounds=(0.0, 0.9),
        fit_limits=(0.0, 0.99),
        bump=lambda *_: 0.01,
        size=lambda *_: 1.0,
        usual_move=0.1,
    ),
"""
FORMULA = """    floor: float = 0.0

    def __post_init__(self) -> None:
        from roughpricer.model.links import Mixed

        if self.floor:
            check.assign(self, link=Mixed(1 - self.floor, 0))
"""
#: Each file, the line after which text is added, and that text.
EDITS = [
    ("model/bergomi.py", "    link: Any = None\n", "    floor: float = 0.0\n"),
    ("model/parameters.py", "1 / maturity,\n        usual_move=0.2,\n    ),\n", ROW),
    ("model/dynamics.py", "    elapsed: float = 0.0\n", FORMULA),
    ("valuation/greeks.py", "float], ...] = ()\n", "    floor: Price | None = None\n"),
]

CHECKS = """
import json, sys, warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import roughpricer as rp
from roughpricer.cli import run

warnings.simplefilter("ignore")
assert Path(rp.__file__).is_relative_to(Path.cwd())
engine = rp.MonteCarlo(
    paths=4096, steps=16, scheme=rp.Averaged(), backend="numpy", dtype="float64"
)
plain = rp.RoughBergomi(0.2, 1.5, -0.7, 0.04)
floored = replace(plain, floor=0.3)
strikes = [-0.1, -0.05, 0, 0.05, 0.1]


def mixed(floor):
    return replace(plain, link=rp.links.Mixed(1 - floor, 0))


def surface(model, **options):
    return rp.surface(model, [0.25, 1], log_strikes=strikes, engine=engine, **options)


def price(model):
    return rp.price(model, rp.European(1, 0.5), engine=engine).value


# Saved fits open, and a model that leaves the parameter out is saved and listed as before.
for path in Path(sys.argv[1]).glob("fit_v*.json"):
    rp.load(path).save("again.json")
    saved, again = (json.loads(file.read_text()) for file in (path, Path("again.json")))
    assert (again["version"], again["model"]) == (saved["version"], saved["model"])
assert surface(plain, jacobian=True).parameters == ("hurst", "eta", "rho", "xi", "decay")
assert rp.greeks(plain, rp.European(1, 0.5), engine=engine).floor is None
assert rp.implied_vols([1], [0], hurst=0.2, eta=1.5, rho=-0.7, xi=0.04).shape == (1, 1)

# Smiles, the VIX, the Jacobian and the Greek follow it.
found = surface(floored, jacobian=True)
assert np.array_equal(found.implied_vols, surface(mixed(0.3)).implied_vols)
assert rp.vix_smile(floored, 0.25).forward == rp.vix_smile(mixed(0.3), 0.25).forward
slopes = (surface(mixed(0.31)).implied_vols - surface(mixed(0.29)).implied_vols) / 0.02
assert found.parameters[-1] == "floor"
assert found.jacobian[..., -1] == pytest.approx(slopes, abs=1e-4)
greek = rp.greeks(floored, rp.European(1, 0.5), engine=engine).floor.value
assert greek == pytest.approx((price(mixed(0.31)) - price(mixed(0.29))) / 0.02, rel=0.05)

# A fit recovers it, and its file and the flag keep it.
table = found.to_frame()[["maturity", "strike", "implied_vol"]]
quotes = rp.read_quotes(table, spot=1, rate=0, dividend=0, expiry_unit="years")
held = {"hurst": 0.2, "eta": 1.5, "rho": -0.7, "xi": 0.04}
fit = rp.calibrate(quotes, fixed=held, bounds={"floor": (0.01, 0.9)}, engine=engine)
assert fit.model.floor == pytest.approx(0.3, abs=0.02)
fit.save("fit.json")
assert rp.load("fit.json").model == fit.model
assert run(["smile", "--floor", "0.3", "--backend", "numpy", "--out", "smile.json"]) == 0
assert json.loads(Path("smile.json").read_text())["model"]["floor"] == 0.3

# A sweep reads it. The projected scheme does not know it, and is never used without it.
rows = pd.DataFrame([held | {"floor": 0.3}])
swept = rp.sweep(rows, [0.25, 1], "long", log_strikes=strikes, engine=engine)
assert swept.to_array()[0] == pytest.approx(found.implied_vols, abs=1e-6)
compact = rp.sweep(rows, [1], "compact", log_strikes=strikes, file_format="npz")
assert "cannot model floor" in compact.failures[0][1]
far = rp.smile(floored, 0.1, log_strikes=[1.0], engine=engine)
assert far.status[0].startswith("unresolved")
"""


@pytest.mark.slow
def test_four_files_add_a_parameter(tmp_path):
    package = tmp_path / "roughpricer"
    shutil.copytree(ROOT / "roughpricer", package, ignore=shutil.ignore_patterns("__pycache__"))
    page = (ROOT / "docs" / "architecture.md").read_text()
    for name, after, addition in EDITS:
        assert f"`{name}`" in page
        source = (package / name).read_text()
        assert source.count(after) == 1, name
        (package / name).write_text(source.replace(after, after + addition))
    result = subprocess.run(
        [sys.executable, "-c", CHECKS, str(ROOT / "tests" / "data")],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
