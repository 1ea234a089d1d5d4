"""The pictures that commands draw. Each module's `draw` fills an empty Matplotlib figure."""

from importlib import import_module
from pathlib import Path

from allpole._io.files import atomic_write


def write_plot(path: str | Path, name: str, *subjects: object) -> None:
    """Save what `draw(figure, *subjects)` of the module `_name` draws."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7), layout="constrained")
    import_module(f"{__name__}._{name}").draw(figure, *subjects)
    with atomic_write(path) as draft:
        figure.savefig(draft, format=Path(path).suffix[1:].lower(), dpi=120)
