"""One look for every figure: sized for a journal's column, in Okabe and Ito's colours."""

from typing import Any

import matplotlib.pyplot as plt
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

COLUMN_INCHES = 3.5
PAGE_INCHES = 7.16

BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY, GREY, BLACK = "#CC79A7", "#56B4E9", "#8C8C8C", "#222222"
PALETTE = [BLUE, ORANGE, GREEN, RED, PURPLE, SKY]
CASE_COLOURS = {"LL": BLUE, "HL": ORANGE, "LH": GREEN, "HH": PURPLE}
PHASE_COLOURS = {"a": BLUE, "b": ORANGE, "c": GREEN}
METHOD_COLOURS = {"socp-nlp": ORANGE, "nlp": SKY, "certified": GREEN}
PLANT_NAMES = {"opendss": "OpenDSS", "pandapower": "pandapower", "gridlabd": "GridLAB-D"}


def use_style() -> None:
    sizes = ("font.size", "axes.labelsize", "axes.titlesize")
    small = ("xtick.labelsize", "ytick.labelsize", "legend.fontsize", "legend.title_fontsize")
    sns.set_theme(
        context="paper",
        style="ticks",
        palette=PALETTE,
        font="DejaVu Sans",  # comes with matplotlib, so every machine draws the same
        rc={
            **dict.fromkeys(sizes, 8),
            **dict.fromkeys(small, 7),
            "axes.formatter.useoffset": False,
            "axes.grid": True,
            "axes.linewidth": 0.6,
            "axes.spines.right": False,
            "axes.spines.top": False,
            "axes.titlelocation": "left",
            "grid.color": "#E8E8E8",
            "grid.linewidth": 0.5,
            "legend.columnspacing": 1.2,
            "legend.frameon": False,
            "lines.linewidth": 1.3,
            "lines.markersize": 4,
            "pdf.fonttype": 42,
            "savefig.dpi": 220,
            **{f"{axis}tick.major.size": 3 for axis in "xy"},
            **{f"{axis}tick.major.width": 0.6 for axis in "xy"},
            **{f"{axis}tick.minor.size": 1.5 for axis in "xy"},
            **{f"{axis}tick.minor.width": 0.4 for axis in "xy"},
        },
    )


def subplots(
    rows: int = 1, columns: int = 1, *, wide: bool = False, height: float = 2.4, **shared: Any
) -> tuple[Figure, Any]:
    """A figure one column wide, or one page wide."""
    size = PAGE_INCHES if wide else COLUMN_INCHES, height
    return plt.subplots(rows, columns, figsize=size, layout="constrained", **shared)


def legend_above(figure: Figure, columns: int = 3) -> None:
    """Replace the legends of all axes by one above them, where it covers no data."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
        if (legend := axes.get_legend()) is not None:
            legend.remove()
    figure.legend(list(entries.values()), list(entries), loc="outside upper center", ncols=columns)


def reference_line(axes: Axes, value: float, label: str, style: str = "--") -> None:
    """A level to compare with, such as a limit or a figure from the paper."""
    axes.axhline(value, color=BLACK, linestyle=style, linewidth=0.8, label=label, zorder=1.5)


def log_axis(axes: Axes, which: str = "y") -> None:
    """A logarithmic axis with plain numbers, also where it spans less than a decade."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.yaxis if which == "y" else axes.xaxis
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 60 * low else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())
