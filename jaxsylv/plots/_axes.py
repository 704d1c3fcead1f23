"""What all figures share."""

from typing import Any

import numpy as np

from jaxsylv.core import InputError, name_units

MOST_PANELS = 4
DATA, MODEL, POINTS = "0.45", "C0", "C3"


def plain_label(text: str) -> str:
    """A name as plain text: Matplotlib would take `$…$` for mathematics."""
    return str(text).replace("$", r"\$")[:60]


def time_label(dt: float) -> str:
    """The label of a time axis, for the `dt` of a record or a model."""
    return f"time ({name_units(dt).time})"


def frequency_label(dt: float) -> str:
    """The label of a frequency axis, for the `dt` of a record or a model."""
    return f"frequency ({name_units(dt).frequency})"


def axes_for(ax: Any, rows: int, columns: int = 1, height: float = 2.6, **options: Any) -> tuple[Any, np.ndarray]:
    """A figure and a grid of axes: new ones, or the user's."""
    if ax is None:
        import matplotlib.pyplot as plt

        size = (min(4.0 + 3.2 * columns, 15), 1.0 + height * rows)
        # Fixed margins, in inches: a layout engine would draw the whole figure twice.
        width, tall = size
        margins = {"left": 0.9 / width, "right": 1 - 0.25 / width, "bottom": 0.6 / tall, "top": 1 - 0.4 / tall}
        spacing = {"wspace": 0.3, "hspace": (0.4 if options else 0.9) / height}
        return plt.subplots(rows, columns, figsize=size, squeeze=False, gridspec_kw=margins | spacing, **options)
    if np.size(ax) != rows * columns:
        raise InputError(f"This plot needs {rows} × {columns} axes, but ax has {np.size(ax)}.")
    axes = np.reshape(np.asarray(ax, object), (rows, columns))
    return axes[0, 0].figure, axes


def finish(axes: np.ndarray, place: str = "best") -> None:
    """Grids, and a legend on the first panel."""
    for each in axes.flat:
        each.grid(alpha=0.3)
    if axes.flat[0].get_legend_handles_labels()[0]:
        axes.flat[0].legend(fontsize="small", loc=place)
