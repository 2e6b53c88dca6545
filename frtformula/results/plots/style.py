"""What the figures share. Nothing here touches matplotlib's global settings."""

import itertools
import re
from collections.abc import Iterable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from ...errors import FRTError

# Middle tones, which read on a light or a dark background.
BLUE, RED, GREY, PALE = "#1F83C4", "#E0661A", "#808080", "#94BEDB"


_LONGEST = 60


def text(label: Any) -> str:
    """Keep a user's label from being read as mathtext. Of a very long one, omit whole words."""
    words = str(label)
    if len(words) > _LONGEST:
        parts = re.split(r"(?<=[ _.:,(\[])", words)
        ends = np.cumsum([len(part) for part in parts])
        head, tail = (
            ends <= _LONGEST // 2,
            len(words) - np.append(0, ends[:-1]) < _LONGEST // 2,
        )
        kept = ("".join(itertools.compress(parts, own)) for own in (head, tail))
        words = (
            "...".join(kept) if head.any() or tail.any() else f"{words[:_LONGEST]}..."
        )
    return words.replace("$", r"\$")


def room_for(labels: Iterable[Any]) -> float:
    """Give the inches by which to widen a figure that has these labels at its side."""
    return 0.075 * max(max((len(text(label)) for label in labels), default=0) - 16, 0)


def axes(ax: Axes | None, height: float = 4.0, width: float = 6.4) -> Axes:
    """Take the user's axes, or make a figure."""
    if ax is None:
        ax = plt.subplots(figsize=(width, height), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise FRTError(f"ax= must be one matplotlib Axes, not a {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    for label in ax.xaxis.label, ax.yaxis.label:
        label.set_wrap(True)
    return ax


def colours(count: int) -> list[Any]:
    """Give colours in order, as outcomes often are years."""
    return (
        [BLUE]
        if count == 1
        else list(plt.get_cmap("viridis")(np.linspace(0.25, 0.88, count)))
    )


def legend(ax: Axes, entries: list[tuple[Any, str]], **options: Any) -> None:
    """Add a legend. Labels are set afterwards, or one that starts with _ would vanish."""
    handles = [handle for handle, _ in entries]
    box = ax.legend(
        handles, ["label"] * len(handles), frameon=False, fontsize="small", **options
    )
    for item, (_, label) in zip(box.get_texts(), entries, strict=True):
        item.set_text(label)
