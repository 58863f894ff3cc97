"""Pictures of smiles and surfaces."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullFormatter

from roughpricer._arrays import Floats

#: A maturity, with its log-strikes, vols and standard errors.
Curve = tuple[float, Floats, Floats, Floats]

STRIKE_LABEL, VOL_LABEL, TIME_LABEL = "log(K / F)", "implied vol, %", "maturity, years"
_MOST_IN_LEGEND = 8


def smiles(ax: Axes | None, curves: Sequence[Curve]) -> Axes:
    """Draw smiles, each with a band of two standard errors."""
    if ax is None:
        ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    shades = plt.get_cmap("viridis")(np.linspace(0, 0.85, len(curves)))
    labelled = set(np.linspace(0, len(curves) - 1, _MOST_IN_LEGEND).round().tolist())
    for at, (maturity, *columns) in enumerate(curves):
        strikes, vols, errors = np.array(columns)[:, np.argsort(columns[0])]
        style: dict[str, Any] = {"color": shades[at]} if len(curves) > 1 else {}
        label = f"T = {maturity:.3g}" if at in labelled else None
        (line,) = ax.plot(strikes, 100 * vols, ".-", markersize=4, lw=1, label=label, **style)
        low, high = 100 * (vols - 2 * errors), 100 * (vols + 2 * errors)
        ax.fill_between(strikes, low, high, color=line.get_color(), alpha=0.3, lw=0)
    ax.set(xlabel=STRIKE_LABEL, ylabel=VOL_LABEL)
    ax.legend(title="band: 2 standard errors", fontsize="small", title_fontsize="small")
    ax.grid(alpha=0.3)
    return ax


def surface(curves: Sequence[Curve], skews: Floats, skew_errors: Floats) -> Figure:
    """Draw the smiles, the surface and the skew side by side."""
    order = np.argsort([curve[0] for curve in curves])
    curves = [curves[at] for at in order]
    figure = plt.figure(figsize=(14, 4.4), layout="constrained")
    smiles(figure.add_subplot(1, 3, 1), curves).set_title("Smiles")
    _mesh(figure.add_subplot(1, 3, 2, projection="3d"), curves)

    ax = figure.add_subplot(1, 3, 3)
    maturities = [curve[0] for curve in curves]
    ax.errorbar(maturities, np.abs(skews[order]), 2 * skew_errors[order], fmt="o-", ms=4, lw=1)
    ax.set(xscale="log", yscale="log", xlabel=TIME_LABEL, ylabel="|d vol / dk| at k = 0")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(FormatStrFormatter("%g"))
        axis.set_minor_formatter(NullFormatter())
    ax.set_title("At-the-money skew")
    ax.grid(alpha=0.3, which="both")
    return figure


def _mesh(ax: Any, curves: Sequence[Curve]) -> None:
    """Resample each smile's resolved range to one width, as strikes differ by maturity."""
    rows = []
    for maturity, strikes, vols, _ in curves:
        known = np.flatnonzero(np.isfinite(vols))
        if known.size:
            known = known[np.argsort(strikes[known])]
            even = np.linspace(strikes[known[0]], strikes[known[-1]], 25)
            heights = 100 * np.interp(even, strikes[known], vols[known])
            rows.append([even, np.full(len(even), maturity), heights])
    if len(rows) > 1:
        grid = np.array(rows).transpose(1, 0, 2)
        ax.plot_surface(*grid, cmap="viridis", edgecolor="white", lw=0.2)
    elif rows:
        ax.plot(*rows[0])
    ax.set(xlabel=STRIKE_LABEL, ylabel=TIME_LABEL, zlabel=VOL_LABEL, title="Surface")
    ax.xaxis.set_major_locator(MaxNLocator(5))
    ax.set_box_aspect(None, zoom=0.9)
