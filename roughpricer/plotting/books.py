"""Pictures of a book's ladder and of its vega."""

import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes


def ladder(ax: Axes | None, rows: Any, title: str) -> Axes:
    """Draw the change against the spot, with a line for each vol; or against the vol alone."""
    if ax is None:
        ax = plt.subplots(figsize=(7, 4.4), layout="constrained")[1]
    labels = {"spot_shift": "move of the spot, %", "vol_shift": "move of the forward vol, points"}
    along, across = "spot_shift", "vol_shift"
    if rows["spot_shift"].nunique() <= 1:
        along, across = across, along
    for shift, line in rows.groupby(across):
        moves = 100 * line[along]
        changes = line["change"]
        bands = 2 * line["error"]
        (drawn,) = ax.plot(moves, changes, "o-", ms=4, lw=1.2, label=f"{100 * shift:+g}")
        ax.fill_between(moves, changes - bands, changes + bands, color=drawn.get_color(), alpha=0.3)
    ax.axhline(0, color="black", lw=0.6)
    ax.set(xlabel=labels[along], ylabel="change in value, with 2 standard errors")
    ax.ticklabel_format(axis="y", style="plain", useOffset=False)
    ax.set_title(title, fontsize="medium")
    ax.legend(title=labels[across], fontsize="small", title_fontsize="small")
    ax.grid(alpha=0.3)
    return ax


def vega_map(ax: Axes | None, vegas: Any, spot: float) -> Axes:
    """Draw a heat map of vegas by expiry and strike, and label those over 1% of the largest."""
    if ax is None:
        ax = plt.subplots(figsize=(10, 1.8 + 0.42 * len(vegas)), layout="constrained")[1]
    grid = vegas.to_numpy()
    largest = float(np.abs(grid).max(initial=0)) or 1.0
    cells = ax.pcolormesh(
        grid, cmap="RdBu", vmin=-largest, vmax=largest, edgecolors="white", lw=0.5
    )
    decimals = max(2 - math.floor(math.log10(largest)), 0)
    for row, column in np.argwhere(np.abs(grid) > largest / 100):
        value = grid[row, column]
        colour = "white" if abs(value) > 0.6 * largest else "black"
        text = f"{value:,.{decimals}f}"
        ax.text(
            column + 0.5,
            row + 0.5,
            text,
            color=colour,
            ha="center",
            va="center",
            fontsize="x-small",
        )
    ax.set_xticks(np.arange(grid.shape[1]) + 0.5, vegas.columns)
    ax.set_yticks(np.arange(len(grid)) + 0.5, vegas.index)
    ax.invert_yaxis()
    ax.set(xlabel=f"strike, as a share of the spot of {spot:,.6g}", ylabel="expiry")
    ax.set_title(f"Vega by strike and expiry; {grid.sum():,.{decimals}f} in all", fontsize="medium")
    ax.figure.colorbar(cells, ax=ax, label="for one vol point")
    return ax
