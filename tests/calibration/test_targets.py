"""How one expiry's quotes are read from the few strikes that are priced."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from roughpricer.calibration.targets import Target


@pytest.mark.parametrize("count", [2, 3, 4, 5, 9, 21])
def test_the_nodes_are_joined_by_scipys_spline(count):
    generator = np.random.default_rng(count)
    for width in (1e-3, 0.1, 3.0):
        nodes = width * np.cumsum(generator.lognormal(size=count)) / count - 0.3
        vols = generator.uniform(0.1, 0.5, count)
        strikes = np.linspace(nodes[0], nodes[-1], 101)
        found = Target(1.5, strikes, np.full(101, 0.2)).interpolate(nodes, vols)
        assert found == pytest.approx(CubicSpline(nodes, vols)(strikes), abs=1e-8)
