"""What the figures share."""

import io
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

NAMES = {"ffs": "FFS", "bg": "BG", "rb": "RB"}
COLOURS = {"ffs": "#0072b2", "bg": "#d55e00", "rb": "#009e73"}
LINES = {"ffs": "-", "bg": ":", "rb": "--"}
MARKERS = {"ffs": "o", "bg": "s", "rb": "^"}
PAPER = {"choice": "random", "weighting": "metropolis"}


def panels(title: str, *subtitles: str) -> tuple[Figure, list[Axes]]:
    """One panel for each subtitle, or a single one."""
    count = max(len(subtitles), 1)
    figure = Figure(figsize=(10 if count > 1 else 6.4, 4.2), layout="constrained")
    figure.suptitle(title, fontsize=11)
    axes = list(figure.subplots(1, count, squeeze=False)[0])
    for panel, subtitle in zip(axes, subtitles, strict=False):
        panel.set_title(subtitle, fontsize=10)
    for panel in axes:
        panel.grid(alpha=0.25)
    return figure, axes


def save(figure: Figure, path: Path) -> None:
    """As a PNG with a palette, which is a third of the size."""
    full = io.BytesIO()
    figure.savefig(full, dpi=110)
    Image.open(full).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
