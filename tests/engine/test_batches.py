import pickle
import subprocess
import sys
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import roughpricer as rp
from roughpricer._parallel import share_out
from tests.support import PAPER, assert_mean, optional, paper

ENGINE = rp.MonteCarlo(paths=50, steps=9, seed=7)


def test_batches_are_the_consecutive_paths_of_one_simulation(backend_name):
    engine, fields = replace(ENGINE, backend=backend_name), ["spot", "normals"]
    whole = rp.simulate(PAPER, 0.4, engine=replace(engine, paths=150), fields=fields)
    parts = list(islice(rp.batches(PAPER, 0.4, engine=engine, fields=fields), 3))
    assert_allclose(np.concatenate([part.spot for part in parts]), whole.spot, rtol=1e-6)
    assert_array_equal(np.concatenate([part.normals for part in parts], axis=1), whole.normals)


def test_a_batch_depends_on_the_seed_and_its_index_alone():
    stream, again = (rp.batches(PAPER, 0.4, engine=ENGINE, library="numpy") for _ in range(2))
    in_order = list(stream[:6])
    in_order[0].spot[:] = 0  # which must spoil nothing
    assert len(in_order) == 6 and len(stream[2:11:3]) == 3
    for found in (again[5], again[np.int64(5)], next(iter(again[5:])), again[1::2][2]):
        assert_array_equal(found.spot, in_order[5].spot)
    assert next(iter(stream)).spot.all()
    other = rp.batches(PAPER, 0.4, engine=replace(ENGINE, seed=8), library="numpy")
    assert not (other[5].spot == in_order[5].spot)[:, 1:].any()


def test_far_batches_are_new_and_alike_on_every_backend(backend_name):
    engine = rp.MonteCarlo(paths=4_096, steps=4)
    stream, reference = (
        rp.batches(PAPER, 0.4, engine=replace(engine, backend=name), fields="dW")
        for name in (backend_name, "numpy")
    )
    # The first would repeat batch 0 if paths were numbered in 32 bits.
    for index in (2**20, len(stream) - 1):
        assert_allclose(stream[index].dW, reference[index].dW, atol=1e-4)
        assert_mean((stream[index].dW * stream[0].dW).ravel(), 0, cap=1e-3)


def test_a_stream_pickles_with_functions_and_plans_once():
    calls = []
    model = paper(xi=lambda t: calls.append(1) or 0.04 + 0.01 * t, link=lambda y: 1 + y**2)
    options = {"fields": ["spot", "forward_variance"], "horizons": [0.1], "library": "numpy"}
    stream = rp.batches(model, 0.4, engine=ENGINE, **options)
    calls.clear()
    expected, copy = stream[3], pickle.loads(pickle.dumps(stream[2:]))
    assert_array_equal(copy[1].forward_variance, expected.forward_variance)
    assert not calls
    assert "forward_variance (50, 10, 1)" in repr(copy)


@pytest.mark.parametrize("index", [-1, 1.5, "0", 2**63, slice(-2, None)])
def test_a_bad_index(index):
    with pytest.raises(ValueError, match="whole number from 0"):
        rp.batches(PAPER, 0.4, engine=ENGINE)[index]


def test_the_end_of_a_slice_is_an_index_error():
    with pytest.raises(IndexError):
        rp.batches(PAPER, 0.4, engine=ENGINE)[:3][3]


def test_bad_input_is_refused_before_the_first_batch():
    with pytest.raises(ValueError, match="over the limit"):
        rp.batches(PAPER, 0.4, engine=rp.MonteCarlo(paths=10**11))


LOADING = """
import itertools, sys, torch, roughpricer as rp
from torch.utils.data import DataLoader

engine = rp.MonteCarlo(paths=5_000, steps=64, threads=2)
stream = rp.batches(rp.RoughBergomi(0.1, 1.9, -0.7, 0.04), 0.4, engine=engine, library="torch")
expected = list(stream[4:9])
loader = DataLoader(stream[4:], batch_size=None, num_workers=2, multiprocessing_context=sys.argv[1])
found = itertools.islice(loader, 5)
print([torch.equal(one.spot, other.spot) for one, other in zip(found, expected)])
"""


@pytest.mark.slow
@pytest.mark.parametrize("start", ["fork", "spawn"] if sys.platform == "linux" else ["spawn"])
def test_a_data_loaders_workers_give_the_same_batches(start):
    optional("torch")
    printed = subprocess.check_output(
        [sys.executable, "-c", LOADING, start], text=True, timeout=200
    )
    assert printed.strip() == str([True] * 5)


def test_a_failed_task_stops_the_others_and_is_raised():
    done = []

    def task(number):
        done.append(1 / (number - 3))

    with pytest.raises(ZeroDivisionError):
        share_out(task, range(10**6), 3)
    assert len(done) < 10**6 - 1
