import numpy as np
import pytest
from numpy.testing import assert_array_equal
from randomgen import ThreeFry
from scipy import stats

from roughpricer.numerics.stream import normals, threefry

PI = "243f6a88 85a308d3 13198a2e 03707344", "a4093822 299f31d0 082efa98 ec4e6c89"
ZEROS, ONES = ("0 0 0 0",) * 2, ("ffffffff " * 4,) * 2


def words(text):
    return [np.array([int(word, 16)], np.uint32) for word in text.split()]


# The known answers of Random123 1.14, by Salmon, Moraes, Dror and Shaw.
@pytest.mark.parametrize(
    ("inputs", "expected"),
    [
        (ZEROS, "531c7e4f 39491ee5 2c855a92 3d6abf9a"),
        (ONES, "c4189358 1c9cc83a d5881c67 6a0a89e0"),
        (PI, "4aa71d8f 734738c2 431fc6a8 ae6debf1"),
    ],
)
def test_known_answers(inputs, expected):
    assert_array_equal(threefry(*map(words, inputs)), words(expected))


def test_twenty_rounds_match_another_implementation():
    # It counts before it encrypts.
    expected = ThreeFry(key=7 + (9 << 32), counter=41, number=4, width=32).random_raw(4)
    assert_array_equal(np.ravel(threefry(words("2a 0 0 0"), words("7 9 0 0"), 20)), expected)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_normals_are_standard_in_the_body_and_the_tails(dtype):
    values = normals(3, range(4_000), 0, 500, dtype).ravel().astype(float)
    assert stats.kstest(values, "norm").pvalue > 1e-3
    for power, mean, variance in ((1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)):
        assert abs(np.mean(values**power) - mean) < 4 * np.sqrt(variance / len(values))
    expected = 2 * stats.norm.sf(3.8) * len(values)
    assert abs(np.sum(np.abs(values) > 3.8) - expected) < 4 * np.sqrt(expected)


def test_neighbours_in_step_path_component_and_seed_are_independent():
    def draw(seed=0, first=0, component=0):
        return normals(seed, range(first, first + 1_000), component, 400, "float64")

    base = draw()
    others = [np.roll(base, lag, axis=1) for lag in range(1, 6)]
    others += [draw(first=1), draw(first=2**32), draw(component=1), draw(seed=1), draw(seed=2**32)]
    for other in others:
        for power in (1, 2):
            correlation = np.corrcoef(base.ravel() ** power, other.ravel() ** power)[0, 1]
            assert abs(correlation) < 4 / np.sqrt(base.size)


def test_a_normal_depends_on_its_place_alone():
    whole = normals(5, range(10), 2, 30, "float64", -8)
    assert_array_equal(normals(5, range(3, 7), 2, 9, "float64", 4), whole[3:7, 12:21])
