"""The pictures that commands draw. Each module's `draw` fills an empty Matplotlib figure."""

from importlib import import_module
from pathlib import Path
from typing import Any

from allpole._io.files import atomic_write


def write_plot(path: str | Path, name: str, *subjects: object) -> None:
    """Save what `draw(figure, *subjects)` of the module `_name` draws."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7), layout="constrained")
    import_module(f"{__name__}._{name}").draw(figure, *subjects)
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if axis.get_scale() == "log":
                _label_plainly(axis)
    with atomic_write(path) as draft:
        figure.savefig(draft, format=Path(path).suffix[1:].lower(), dpi=120)


def _label_plainly(axis: Any) -> None:
    """Give a logarithmic axis a few round numbers, written out in full."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    steps = (1,) if high > 500 * low else (1, 3) if high > 30 * low else (1, 2, 5)
    axis.set_major_locator(
        ticker.LogLocator(subs=steps, numticks=20) if high > 5 * low else ticker.MaxNLocator(3)
    )
    axis.set_major_formatter("{x:,g}")
    axis.set_minor_formatter(ticker.NullFormatter())
