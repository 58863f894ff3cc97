"""The picture of a book's ladder."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes


def ladder(ax: Axes | None, rows: Any, title: str) -> Axes:
    """Draw the change against the spot, with a line for each vol; or against the vol alone."""
    if ax is None:
        ax = plt.subplots(figsize=(7, 4.4), layout="constrained")[1]
    labels = {"spot_shift": "move of the spot, %", "vol_shift": "move of the forward vol, points"}
    along, across = list(labels)[:: 1 if rows["spot_shift"].nunique() > 1 else -1]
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
