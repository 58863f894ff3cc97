"""The picture of a machine's benchmarks, for ``roughpricer bench --plot``."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

Rows = Sequence[Mapping[str, Any]]

_COLOURS = {"cupy": "C2", "numba": "C0", "numpy": "C1"}
_STYLES = {"averaged": "o-", "hybrid": "s--", "exact": "^:"}


def benchmarks(
    sizes: Rows, jobs: Rows, surfaces: Rows, stages: Rows, paths: Rows, machine: str
) -> Figure:
    """Draw a panel for each kind of measurement that was made."""
    smiles = [row for row in jobs if row["job"] == "smile"]
    others = [row for row in jobs if row["job"] != "smile"]
    kinds = (
        (_accuracy, smiles),
        (_throughput, sizes),
        (_other_jobs, others),
        (_surfaces, surfaces),
        (_stages, stages),
        (_paths, paths),
    )
    panels = [(draw, pd.DataFrame(list(rows))) for draw, rows in kinds if rows]
    figure, axes = plt.subplots(
        1, len(panels), figsize=(4.8 * len(panels), 4.4), layout="constrained", squeeze=False
    )
    for ax, (draw, table) in zip(axes[0], panels, strict=True):
        draw(ax, table)
        ax.grid(alpha=0.3)
    figure.suptitle(f"roughpricer on {machine}")
    return figure


def _colour(backend: Any) -> str:
    return _COLOURS.get(backend.partition(":")[0], "C3")


def _accuracy(ax: Axes, rows: pd.DataFrame) -> None:
    for (backend, scheme), line in rows.groupby(["backend", "scheme"], sort=False):
        style = _STYLES[str(scheme)]
        label = f"{scheme} on {backend}"
        ax.loglog(line["seconds"], line["tolerance_bp"], style, color=_colour(backend), label=label)
    ax.set(
        xlabel="seconds", ylabel="tolerance, bp of vol", title="The paper's smile, to an accuracy"
    )
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    ax.legend(fontsize="x-small", loc="lower left")


def _throughput(ax: Axes, rows: pd.DataFrame) -> None:
    labels = [f"{r.backend} {r.dtype}, {r.paths:,} x {r.steps}" for r in rows.itertuples()]
    speeds = rows["paths_per_second"] * rows["steps"] / 1e6
    _bars(ax, labels, speeds, rows["backend"], "{:,.0f}")
    ax.set(xlabel="million path steps a second", title="The paper's scheme")


def _other_jobs(ax: Axes, rows: pd.DataFrame) -> None:
    rows = rows.sort_values("job", kind="stable")
    _bars(ax, rows["job"] + " on " + rows["backend"], rows["seconds"], rows["backend"], "{:.2f}")
    ax.set(xlabel="seconds", title="Other jobs")


def _surfaces(ax: Axes, rows: pd.DataFrame) -> None:
    _bars(ax, rows["backend"], rows["surfaces_per_second"], rows["backend"], "{:,.0f}")
    ax.set(xlabel="surfaces a second", title="A training set")


def _stages(ax: Axes, rows: pd.DataFrame) -> None:
    _bars(
        ax, rows["backend"] + " " + rows["stage"], rows["gb_per_second"], rows["backend"], "{:,.0f}"
    )
    ax.set(xlabel="GB a second", title="Stages on the device")


def _paths(ax: Axes, rows: pd.DataFrame) -> None:
    labels = [f"{row.backend}, {row.paths:,} x {row.steps}" for row in rows.itertuples()]
    _bars(ax, labels, rows["batch_speed_up"], rows["backend"], "{:.1f}")
    ax.set(xlabel="times as fast as a PyTorch script", title="Batches of paths")


def _bars(ax: Axes, labels: Any, lengths: Any, backends: Any, form: str) -> None:
    bars = ax.barh(list(labels), list(lengths), color=list(map(_colour, backends)))
    ax.bar_label(bars, fmt=form, padding=2, fontsize="small")
    ax.margins(x=0.15)
    ax.invert_yaxis()
