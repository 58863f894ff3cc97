import os

import pytest


@pytest.fixture(autouse=True)
def one_thread_by_default(monkeypatch):
    """Under `pytest -n`, the workers fill the cores, and more threads only get in each other's way.

    No result depends on the threads. The tests that check this name their number.
    """
    if "PYTEST_XDIST_WORKER" in os.environ:
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0}, raising=False)
