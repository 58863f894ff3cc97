"""The error of a backend that cannot run, and the parts of its messages that backends share."""

FORK_REMEDY = (
    "CUDA cannot be used in a forked process; start the pool with "
    "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn')), or use backend='numba'"
)


class BackendUnavailableError(RuntimeError):
    """A backend cannot run here. The message gives the cause and the remedy."""


def one_line(error: Exception) -> str:
    """Return another library's error as one short line, to be quoted in a message."""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
