"""Why a backend cannot run."""

FORK_REMEDY = (
    "CUDA cannot be used in a forked process; start the pool with "
    "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn')), or use backend='numba'"
)


class BackendUnavailableError(RuntimeError):
    """A backend cannot run here. The message gives the cause and the remedy."""


def one_line(error: Exception) -> str:
    """Return another library's error as a part of a message."""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
