"""Boxes and arrows for the figures that show no data."""

from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch

from support.style import BLACK, subplots

Point = tuple[float, float]


def canvas(height: float) -> tuple[Figure, Axes]:
    """One column of blank paper, with coordinates in inches."""
    figure, axes = subplots(height=height)
    axes.set(xlim=(0, figure.get_figwidth()), ylim=(0, height), aspect="equal")
    axes.set_axis_off()
    return figure, axes


def box(axes: Axes, centre: Point, size: Point, text: str, colour: str) -> None:
    corner = centre[0] - size[0] / 2, centre[1] - size[1] / 2
    shape = "round,pad=0,rounding_size=0.05"
    fill = to_rgba(colour, 0.15)
    axes.add_patch(FancyBboxPatch(corner, *size, boxstyle=shape, edgecolor=colour, facecolor=fill))
    label(axes, centre, text)


def arrow(axes: Axes, start: Point, end: Point, style: str = "-|>") -> None:
    look = {"arrowstyle": style, "color": BLACK, "linewidth": 0.9, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", end, start, arrowprops=look)


def label(axes: Axes, place: Point, text: str, align: str = "center") -> None:
    axes.text(*place, text, ha=align, va="center", fontsize=7.5, color=BLACK, linespacing=1.4)
