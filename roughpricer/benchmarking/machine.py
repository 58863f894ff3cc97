"""Describing this machine and its backends, for ``roughpricer info`` and for benchmark reports."""

import platform
import time
from typing import Any

from roughpricer._parallel import thread_count
from roughpricer._version import __version__


def host() -> dict[str, Any]:
    """Describe the installation."""
    return {
        "roughpricer": __version__,
        "python": platform.python_version(),
        "system": f"{platform.system()} {platform.machine()}",
        "cores": thread_count(None),
    }


def backends() -> list[dict[str, Any]]:
    """Describe each backend, or say why it is unavailable.

    Start-up is the time to load it. A GPU's includes compiling its kernels, and the self-check.
    """
    from roughpricer.backends.errors import BackendUnavailableError
    from roughpricer.backends.selection import NAMES, get_backend

    rows = []
    for name in NAMES:
        started = time.perf_counter()
        try:
            facts = get_backend(name).describe()
            reason = None
        except BackendUnavailableError as error:
            facts = {}
            reason = str(error)
        device = facts.pop("device", None)
        row = {"backend": name, "available": reason is None, "device": device}
        row |= {"versions": _listed(facts) or None, "reason": reason}
        rows.append(row | {"start_up_seconds": time.perf_counter() - started})
    return rows


def _listed(facts: dict[str, Any]) -> str:
    return ", ".join(f"{name} {fact}" for name, fact in facts.items())


def described(rows: list[dict[str, Any]]) -> str:
    """Return the host and the backends as lines of text."""
    lines = [
        f"{row['backend']:<6} "
        + (
            f"{row['device']}; {row['versions']}; start-up {row['start_up_seconds']:.2f} s"
            if row["available"]
            else f"unavailable: {row['reason']}"
        )
        for row in rows
    ]
    return "\n".join([_listed(host()), *lines])
