"""Pictures of plain arrays. Matplotlib is slow to import, so this is imported on demand."""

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
#: A maturity, with its log-strikes and the market's bid, mid and ask vols, and the model's.
Panel = tuple[float, Floats, Floats, Floats, Floats, Floats]

_STRIKE_LABEL, _VOL_LABEL, _TIME_LABEL = "log(K / F)", "implied vol, %", "maturity, years"
_MOST_IN_LEGEND = 8
_MOST_PANELS = 47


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
    ax.set(xlabel=_STRIKE_LABEL, ylabel=_VOL_LABEL)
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
    ax.set(xscale="log", yscale="log", xlabel=_TIME_LABEL, ylabel="|d vol / dk| at k = 0")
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
    ax.set(xlabel=_STRIKE_LABEL, ylabel=_TIME_LABEL, zlabel=_VOL_LABEL, title="Surface")
    ax.xaxis.set_major_locator(MaxNLocator(5))
    ax.set_box_aspect(None, zoom=0.9)


def fit(title: str, panels: Sequence[Panel], times: Floats, variances: Floats) -> Figure:
    """Draw the market against the model for each expiry, then the forward variance curve."""
    if len(panels) > _MOST_PANELS:
        title += f"; {_MOST_PANELS} of {len(panels)} expiries shown"
        panels = [panels[round(at)] for at in np.linspace(0, len(panels) - 1, _MOST_PANELS)]
    columns = min(int(np.ceil(np.sqrt(1.3 * (len(panels) + 1)))), 8)
    rows = -(-(len(panels) + 1) // columns)
    figure = plt.figure(figsize=(max(2.3 * columns, 8), 1.9 * rows + 0.9), layout="constrained")
    for at, (maturity, strikes, bids, mids, asks, model) in enumerate(panels, 1):
        ax = figure.add_subplot(rows, columns, at)
        quoted = np.isfinite(bids) & np.isfinite(asks)
        for vols, colour, label in (
            (bids, "tab:blue", "bid"),
            (asks, "tab:red", "ask"),
            (np.where(quoted, np.nan, mids), "tab:orange", "mid"),
        ):
            if np.isfinite(vols).any():
                ax.plot(strikes, 100 * vols, ".", ms=3, color=colour, label=label)
        ax.plot(strikes, 100 * model, color="black", lw=1, label="model")
        ax.set_title(f"T = {maturity:.3g}", fontsize="small")
        ax.xaxis.set_major_locator(MaxNLocator(4))
        ax.tick_params(labelsize="x-small")
    figure.axes[0].legend(fontsize="x-small")
    ax = figure.add_subplot(rows, columns, len(panels) + 1)
    ax.stairs(100 * np.sqrt(variances), np.concatenate([[0], times]), baseline=None, color="black")
    ax.set_title("forward vol, %, by years", fontsize="small")
    ax.tick_params(labelsize="x-small")
    figure.suptitle(title)
    figure.supxlabel(_STRIKE_LABEL)
    figure.supylabel(_VOL_LABEL)
    return figure
