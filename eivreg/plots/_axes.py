"""What all plots share."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. In eivreg's folder, run: pip install '.[plot]'"
        ) from error
    return pyplot.subplots(layout="constrained")[1]


def text(name: str) -> str:
    """A name that matplotlib neither typesets as mathematics nor hides from the legend."""
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")


def legend_above(ax: "Axes", columns: int) -> None:
    """Put the legend above the axes, where it cannot hide any data."""
    ax.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, frameon=False, fontsize="small"
    )
