"""Pictures of smiles and surfaces."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullFormatter

from roughpricer._arrays import Floats

#: One smile: its maturity, its strikes as they were asked for, its vols and their standard errors.
Curve = tuple[float, Floats, Floats, Floats]

STRIKE_LABEL = "log(K / F)"
VOL_LABEL = "implied vol, %"
TIME_LABEL = "maturity, years"
_LABELS = {"strikes": "strike", "deltas": "forward delta of the call"}
_MOST_IN_LEGEND = 8
#: The vol axis spans at least this share of the vols' level, so that a flat smile looks flat.
_LEAST_SPAN = 0.3


def smiles(ax: Axes | None, curves: Sequence[Curve], way: str, title: str) -> Axes:
    """Draw smiles, each with a band of two standard errors.

    `way` says how the strikes are given: as "strikes", as "deltas", or else as log-strikes.
    """
    if ax is None:
        ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    shades = plt.get_cmap("viridis")(np.linspace(0, 0.85, len(curves)))
    labelled = set(np.linspace(0, len(curves) - 1, _MOST_IN_LEGEND).round().tolist())
    for index, (maturity, *columns) in enumerate(curves):
        strikes, vols, errors = np.array(columns)[:, np.argsort(columns[0])]
        style: dict[str, Any] = {"color": shades[index]} if len(curves) > 1 else {}
        label = f"T = {maturity:.3g}" if index in labelled else None
        (line,) = ax.plot(strikes, 100 * vols, ".-", markersize=4, lw=1, label=label, **style)
        low = 100 * (vols - 2 * errors)
        high = 100 * (vols + 2 * errors)
        ax.fill_between(strikes, low, high, color=line.get_color(), alpha=0.3, lw=0)
    ax.set(xlabel=_LABELS.get(way, STRIKE_LABEL), ylabel=VOL_LABEL)
    ax.xaxis.set_inverted(way == "deltas")  # so that low strikes stay on the left
    ax.set_title(title, fontsize="medium")
    bottom, top = ax.get_ylim()
    middle = (bottom + top) / 2
    if top - bottom < _LEAST_SPAN * middle:
        ax.set_ylim(middle * (1 - _LEAST_SPAN / 2), middle * (1 + _LEAST_SPAN / 2))
    ax.legend(title="band: 2 standard errors", fontsize="small", title_fontsize="small")
    ax.grid(alpha=0.3)
    return ax


def vix(ax: Axes | None, curve: Curve, way: str, future: float, model: str) -> Axes:
    """Draw the smile of VIX options, with strikes in index points and the future marked."""
    maturity, strikes, vols, errors = curve
    in_points = way == "strikes"
    title = f"VIX options at T = {maturity:.4g}\n{model}"
    ax = smiles(ax, [(maturity, 100 * strikes if in_points else strikes, vols, errors)], way, title)
    label = f"VIX future, {100 * future:.2f}"
    ax.axvline(100 * future if in_points else 0, color="black", ls="--", lw=0.8, label=label)
    ax.set_xlabel("VIX strike" if in_points else "log(K / VIX future)")
    ax.legend(title="band: 2 standard errors", fontsize="small", title_fontsize="small")
    return ax


def surface(
    curves: Sequence[Curve], way: str, skews: Floats, skew_errors: Floats, title: str
) -> Figure:
    """Draw the smiles, the surface and the skew side by side."""
    order = np.argsort([curve[0] for curve in curves])
    curves = [curves[index] for index in order]
    figure = plt.figure(figsize=(14, 4.4), layout="constrained")
    figure.suptitle(title)
    smiles(figure.add_subplot(1, 3, 1), curves, way, "Smiles")
    _mesh(figure.add_subplot(1, 3, 2, projection="3d"), curves, way)

    ax = figure.add_subplot(1, 3, 3)
    maturities = [curve[0] for curve in curves]
    ax.errorbar(maturities, np.abs(skews[order]), 2 * skew_errors[order], fmt="o-", ms=4, lw=1)
    ax.set(xscale="log", yscale="log", xlabel=TIME_LABEL, ylabel="|d vol / dk| at k = 0")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(FormatStrFormatter("%g"))
        axis.set_minor_formatter(NullFormatter())
    ax.set_title("At-the-money skew", fontsize="medium")
    ax.grid(alpha=0.3, which="both")
    return figure


def _mesh(ax: Any, curves: Sequence[Curve], way: str) -> None:
    """Draw the surface in 3D. Strikes differ by maturity, so each smile is resampled evenly."""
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
    ax.set(xlabel=_LABELS.get(way, STRIKE_LABEL), ylabel=TIME_LABEL, zlabel=VOL_LABEL)
    ax.set_title("Surface", fontsize="medium")
    ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.set_box_aspect(None, zoom=0.9)
