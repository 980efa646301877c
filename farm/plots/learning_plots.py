"""The report's pictures of a learned order parameter."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from farm.adaptation.committor.training import committor_from
from farm.arrays import Array
from farm.plots.drawing import BLUE, ORANGE, label
from farm.records import Picture

_MOST_BARS = 10


def _truncated(name: str, most: int) -> str:
    """Cut a feature's name to `most` characters. It is its formula, which may leave no room for the plot."""
    return name if len(name) <= most else f"{name[: most - 1]}…"


def committor_map(picture: Picture, routes: list[Array], ax: Axes) -> Axes:
    """Draw the learned committor at frames of the survey, and over it the `routes`, each (frame, shown feature)."""
    *places, learned = np.array(picture.cells).T
    committor = committor_from(learned)
    names = [_truncated(picture.names[each], 32) for each in picture.shown]
    ax.spines[["top", "right"]].set_visible(False)
    if len(places) == 1:
        order = np.argsort(places[0])
        ax.semilogy(places[0][order], committor[order], color=BLUE)
        return label(ax, names[0], "learned committor")
    size = float(np.clip(18_000 / len(learned), 25, 120))
    dots = ax.scatter(places[0], places[1], size, committor, cmap="YlGnBu", norm="log", linewidths=0, rasterized=True)
    ax.figure.colorbar(dots, ax=ax, label="learned committor")
    for route in routes:
        ax.plot(*route.T, color=ORANGE, linewidth=0.5, alpha=0.85, rasterized=True)
    return label(ax, *names)


def importance(picture: Picture, ax: Axes) -> Axes:
    """Draw a bar for each of the features on which the learned λ depends most."""
    chosen = np.argsort(picture.importance, kind="stable")[-_MOST_BARS:]
    ax.barh(range(len(chosen)), np.array(picture.importance)[chosen], 0.6, color=BLUE)
    ax.set_yticks(range(len(chosen)), [_truncated(picture.names[each], 24) for each in chosen], parse_math=False)
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.spines[["top", "right"]].set_visible(False)
    return label(ax, "share of the change in the learned λ", "")
