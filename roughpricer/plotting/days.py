"""Pictures of what changes from one day to the next."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

_IN_PERCENT = {"swap_vol": "30-day swap vol, %", "rmse": "rmse, vol points"}


def parameters(rows: Any, title: str) -> Figure:
    """Draw daily fits over time: each fitted parameter with its band, the swap vol and the rmse."""
    rows = rows[rows["date"].notna()]
    fitted = [name for name in rows if f"{name}_error" in rows and rows[f"{name}_error"].max() > 0]
    count = len(fitted) + len(_IN_PERCENT)
    figure = plt.figure(figsize=(9, 0.9 + 1.45 * count), layout="constrained")
    axes = figure.subplots(count, sharex=True)
    dates = rows["date"]
    style = {"lw": 1, "marker": ".", "ms": 2 if len(rows) > 60 else 5}
    is_bad = rows["status"] != "ok"
    for ax, name in zip(axes, [*fitted, *_IN_PERCENT], strict=True):
        ax.plot(dates, rows[name] * (100 if name in _IN_PERCENT else 1), **style)
        if name in fitted:
            # The limits follow the median band, so that one huge error does not flatten the rest.
            bands = 2 * rows[f"{name}_error"]
            low, high = ax.get_ylim()
            ax.fill_between(dates, rows[name] - bands, rows[name] + bands, alpha=0.25, lw=0)
            ax.set_ylim(low - bands.median(), high + bands.median())
        for date in dates[is_bad]:
            ax.axvline(date, color="tab:red", lw=0.8, ls=":")
        ax.set_ylabel(_IN_PERCENT.get(name, name), fontsize="small")
        ax.grid(alpha=0.3)
    locator = AutoDateLocator(minticks=2)  # type: ignore[no-untyped-call]
    axes[-1].xaxis.set_major_locator(locator)
    axes[-1].xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    failures = "; dotted days are not ok" if is_bad.any() else ""
    figure.suptitle(f"{title}\nbands are 2 standard errors{failures}", fontsize="medium")
    return figure


def waterfall(ax: Axes | None, parts: Mapping[str, float], errors: list[float], title: str) -> Axes:
    """Draw a waterfall chart of `parts` and their sum. `errors` has the parts', then the sum's."""
    if ax is None:
        ax = plt.subplots(figsize=(7, 4.4), layout="constrained")[1]
    sums = np.cumsum(list(parts.values()))
    tops = np.append(sums, sums[-1])
    bottoms = np.array([0, *sums[:-1], 0])
    heights = tops - bottoms
    names = [*parts, "P&L"]
    colours = [*np.where(heights[:-1] < 0, "tab:red", "tab:green"), "tab:blue"]
    ax.bar(names, heights, 0.6, bottoms, color=colours, yerr=2 * np.array(errors), capsize=3)
    ax.hlines(sums, np.arange(len(sums)) + 0.3, np.arange(len(sums)) + 0.7, "gray", lw=0.8)
    decimals = max(3 - int(np.floor(np.log10(np.abs(heights).max() or 1))), 0)
    highest = np.maximum(bottoms, tops + 2 * np.array(errors))
    for index, (height, label_height) in enumerate(zip(heights, highest, strict=True)):
        text = f"{height:+,.{decimals}f}"
        ax.annotate(text, (index, label_height), (0, 3), textcoords="offset points", ha="center")
    ax.axhline(0, color="black", lw=0.6)
    ax.use_sticky_edges = False
    ax.margins(y=0.12)
    ax.ticklabel_format(axis="y", style="plain", useOffset=False)
    ax.set_ylabel("gain, with 2 standard errors")
    ax.set_title(title, fontsize="medium")
    return ax
