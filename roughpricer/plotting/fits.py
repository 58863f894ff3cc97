"""Pictures of quotes, and of a model fitted to them."""

import datetime
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullFormatter
from numpy.typing import NDArray

from roughpricer._arrays import Floats
from roughpricer.plotting.smiles import STRIKE_LABEL, TIME_LABEL, VOL_LABEL

#: Six rows of eight panels are about as many as stay legible in one figure.
_MOST_PANELS = 48
_MOST_COLUMNS = 8


class Panel(NamedTuple):
    """One expiry's quotes, and any vols of the model and of the marked surface there."""

    expiry: str
    maturity: float
    log_strikes: Floats
    bids: Floats
    mids: Floats
    asks: Floats
    model: Floats | None
    marked: Floats | None = None

    @classmethod
    def of(cls, rows: NDArray[Any], mid: str, model: str | None = None) -> Self:
        """Read one expiry's rows of a table of quotes. `mid` and `model` name columns of vols."""
        first = rows[0]
        expiry = f"{first['expiry']} {first['settlement']}".strip() or f"{first['maturity']:.3g}y"
        vols = (rows["bid_vol"], rows[mid], rows["ask_vol"], rows[model] if model else None)
        return cls(expiry, first["maturity"], rows["log_strike"], *vols)


def heading(underlying: str, date: datetime.date | None, text: str) -> str:
    """Return a figure's title, less any $ in the ticker, which Matplotlib reads as mathematics."""
    subject = " on ".join(filter(None, [underlying.replace("$", ""), str(date or "")]))
    return f"{subject}: {text}" if subject else text


def quotes(title: str, panels: Sequence[Panel], strip_vols: Floats) -> Figure:
    """Draw the term structure, then each expiry's quotes."""
    figure, (ax,) = _with_expiries(title, panels, summaries=1)
    _term_structure(ax, panels, strip_vols)
    ax.set_title("Term structure")
    ax.legend(fontsize="small")
    return figure


def fit(
    title: str,
    panels: Sequence[Panel],
    vix_panels: Sequence[Panel],
    knots: Floats,
    variances: Floats,
    swap_vols: Floats,
    strip_vols: Floats,
) -> Figure:
    """Draw the residuals, the curve and the variance swaps, then each expiry against the model."""
    figure, (residuals, curve, swaps) = _with_expiries(title, [*panels, *vix_panels], summaries=3)
    _residuals(residuals, panels)
    edges = np.append(min(knots[0], panels[0].maturity) / 2, knots)
    curve.stairs(100 * np.sqrt(variances), edges, baseline=None, color="black")
    curve.set(title="Forward vol", ylabel="%")
    _log_time(curve)
    _term_structure(swaps, panels, strip_vols)
    maturities = [panel.maturity for panel in panels]
    swaps.plot(maturities, 100 * swap_vols, color="black", label="variance swap, model")
    swaps.set_title("Variance swaps")
    swaps.legend(fontsize="small")
    return figure


def _with_expiries(
    title: str, panels: Sequence[Panel], summaries: int
) -> tuple[Figure, list[Axes]]:
    """Draw a panel for each expiry, and return the row of empty axes above them."""
    if len(panels) > _MOST_PANELS:
        title += f"; {_MOST_PANELS} of {len(panels)} expiries shown"
        panels = [panels[round(index)] for index in np.linspace(0, len(panels) - 1, _MOST_PANELS)]
    columns = min(max(int(np.ceil(np.sqrt(1.3 * len(panels)))), 3), _MOST_COLUMNS)
    rows = -(-len(panels) // columns)
    heights = [3.4, 1.9 * rows + 0.5]
    figure = plt.figure(figsize=(max(2.3 * columns, 12), sum(heights) + 0.4), layout="constrained")
    top, bottom = np.ravel(figure.subfigures(2, 1, height_ratios=heights))  # type: ignore[arg-type]
    for index, panel in enumerate(panels, 1):
        _expiry(bottom.add_subplot(rows, columns, index), panel)
    bottom.axes[0].legend(fontsize="x-small")
    bottom.supxlabel(STRIKE_LABEL)
    bottom.supylabel(VOL_LABEL)
    figure.suptitle(title)
    return figure, [top.add_subplot(1, summaries, index + 1) for index in range(summaries)]


def _expiry(ax: Axes, panel: Panel) -> None:
    quoted = np.isfinite(panel.bids) & np.isfinite(panel.asks)
    for vols, colour, label in (
        (panel.bids, "tab:blue", "bid"),
        (panel.asks, "tab:red", "ask"),
        (np.where(quoted, np.nan, panel.mids), "tab:orange", "mid"),
    ):
        if np.isfinite(vols).any():
            ax.plot(panel.log_strikes, 100 * vols, ".", ms=3, color=colour, label=label)
    title = panel.expiry.replace("$", "")
    if panel.model is not None:
        ax.plot(panel.log_strikes, 100 * panel.model, color="black", lw=1, ls="--", label="model")
        title += f", rmse {100 * np.sqrt(np.mean((panel.model - panel.mids) ** 2)):.2f}"
    if panel.marked is not None:
        ax.plot(panel.log_strikes, 100 * panel.marked, color="tab:green", lw=1, label="marked")
    ax.set_title(title, fontsize="small")
    ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.tick_params(labelsize="x-small")


def _residuals(ax: Axes, panels: Sequence[Panel]) -> None:
    """Draw model less market vols. Log-strikes are in total vols, so all expiries span alike."""
    times, scaled_strikes, misses = np.hstack(
        [
            [
                np.full(len(p.mids), p.maturity),
                p.log_strikes / (np.interp(0, p.log_strikes, p.mids) * p.maturity**0.5),
                100 * (p.model - p.mids),
            ]
            for p in panels
            if p.model is not None
        ]
    )
    # The colours saturate for the worst 2% of the misses, so that outliers do not wash them out.
    colour_limit = max(float(np.quantile(np.abs(misses), 0.98)), 0.01)
    size = np.clip(6_000 / len(misses), 8, 60)
    dots = ax.scatter(
        times,
        scaled_strikes,
        size,
        misses,
        marker="s",
        cmap="coolwarm",
        vmin=-colour_limit,
        vmax=colour_limit,
        lw=0,
    )
    ax.figure.colorbar(dots, ax=ax, label="vol points")
    ax.set(title="Model less market", ylabel="log(K / F), in standard deviations")
    _log_time(ax)


def _term_structure(ax: Axes, panels: Sequence[Panel], strip_vols: Floats) -> None:
    maturities = [panel.maturity for panel in panels]
    atm_vols = [100 * np.interp(0, panel.log_strikes, panel.mids) for panel in panels]
    ax.plot(maturities, atm_vols, ".-", color="tab:gray", lw=1, label="at the money")
    ax.plot(maturities, 100 * strip_vols, "o", ms=4, label="variance swap, from the quotes")
    ax.set_ylabel("vol, %")
    _log_time(ax)


def _log_time(ax: Axes) -> None:
    """Put maturity on a log axis, as most expiries are short."""
    ax.set(xscale="log", xlabel=TIME_LABEL)
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    ax.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.grid(alpha=0.3)
