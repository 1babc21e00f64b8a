"""What the plots share: axes, legends and labels. matplotlib is loaded only when one is drawn."""

from collections.abc import Hashable, Sequence
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np

from distlearn._utils.arrays import Array

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

LABEL_WIDTH = 36
# Lengths are in points.
PADDING = 1.5  # about a label, which also allows for a small change of the figure's layout
GAPS = 0, 5, 12, 20, 30, 45, 65  # between a node and its label; the least that is free is taken
# Above comes first, and then the directions that are nearest to it.
ANGLES = np.radians(90 + 22.5 * np.array(sorted(range(-7, 9), key=abs)))
DIRECTIONS = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
LABEL_COST = 100  # Covering another label is this much worse than covering a node or the margin.


def axes_or_new(ax: "Axes | None", size: tuple[float, float]) -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib, which is in the "plot" extra: pip install ".[plot]"'
        ) from error
    return pyplot.subplots(figsize=size, layout="constrained")[1]


def mark_ratios(axis: "Axis", limits: tuple[float, float]) -> None:
    """Put plain numbers on a logarithmic axis."""
    from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

    if (decades := np.ptp(np.log10(limits))) < 3:  # Whole powers of ten would leave too few ticks.
        axis.set_major_locator(
            MaxNLocator(6, steps=[1, 2, 5, 10]) if decades < 1 else LogLocator(subs=(1, 2, 5))
        )
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())


def add_legend(
    ax: "Axes",
    handles: Sequence["Artist"],
    labels: Sequence[Hashable],
    title: str = "",
    **style: Any,
) -> None:
    """The labels are set late, or matplotlib would drop `_a` and typeset `$a$`."""
    blanks = [" "] * len(handles)
    legend = ax.legend(
        handles, blanks, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, **style
    )
    legend.set_title(title)
    legend.get_title().set(parse_math=False, usetex=False)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=fill(str(label), LABEL_WIDTH), parse_math=False, usetex=False)


def name_nodes(ax: "Axes", names: Sequence[Hashable], places: Array, radii: Array) -> None:
    """Call it last, since it measures the figure. A label that is far off gets a line."""
    style: dict[str, Any] = {"ha": "center", "va": "center", "size": "small", "parse_math": False}
    labels = [
        ax.annotate(str(name), place, (0, 0), textcoords="offset points", in_layout=False, **style)
        for name, place in zip(names, places, strict=True)
    ]
    figure = ax.figure.figure  # the whole, if the axes are in a subfigure
    figure.draw_without_rendering()
    pixels = figure.dpi / 72
    centres, frame = ax.transData.transform(places) / pixels, ax.bbox.get_points() / pixels
    sizes = np.array([label.get_window_extent().size for label in labels]) / pixels / 2 + PADDING
    spots = np.full(centres.shape, np.inf)
    distances = np.linalg.norm(centres[:, None] - centres, axis=2)
    # Nodes in a crowd have the fewest free spots, so they choose first.
    for i in np.argsort(-np.sum(distances < 5 * radii.max(), axis=1), kind="stable"):
        reach = np.repeat(radii[i] + np.array(GAPS), len(DIRECTIONS))[:, None]
        outward = np.tile(DIRECTIONS, (len(GAPS), 1))
        options = centres[i] + outward * (reach + sizes[i] / np.abs(outward).max(axis=1)[:, None])
        overlaps = np.maximum(sizes + sizes[i] - np.abs(options[:, None] - spots), 0).min(axis=2)
        outside = np.maximum(np.abs(options[:, None] - centres) - sizes[i], 0)
        on_nodes = np.maximum(radii - np.linalg.norm(outside, axis=2), 0)
        beyond = np.maximum(np.maximum(frame[0] - options, options - frame[1]) + sizes[i], 0)
        cost = LABEL_COST * overlaps.sum(axis=1) + on_nodes.sum(axis=1) + beyond.sum(axis=1)
        spots[i] = options[best := int(cost.round(3).argmin())]
        labels[i].set_position(spots[i] - centres[i])
        if best >= len(DIRECTIONS):
            ends = centres[i] + np.outer([radii[i], reach[best, 0] + PADDING], outward[best])
            line = ax.transData.inverted().transform(ends * pixels).T
            ax.plot(*line, color="black", linewidth=0.6, scalex=False, scaley=False)
