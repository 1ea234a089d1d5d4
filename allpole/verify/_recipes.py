"""What Hypothesis draws: a few plain values, from which `_cases.build` makes the arrays."""

from collections.abc import Sequence
from typing import NamedTuple

from hypothesis import strategies as st

from allpole.verify._variants import STACKED, Variant

_NARROW_BATCHES = ((), (1,), (2,), (2, 1), (1, 2))
_WIDE_BATCHES = ((3,), (4,), (5,), (8,), (11,), (17,), (2, 3), (3, 2, 2))
_TILE_EDGES = (127, 128, 255, 256, 257, 512, 600)
_SHARING = ("none", "all", "no axes", "first axis", "last axis")
LAYOUTS = ("contiguous", "read-only", "reversed", "strided", "transposed", "expanded")
# The arguments that are views of `(..., M, T)`. These are never drawn: they need their own kernels.
PLANES = {"planes": ("b", "a"), "planes of b": ("b",), "planes of a": ("a",)}
HARD_SCENES = ("resets", "held before", "held after", "clicks", "rest", "silence")


class Recipe(NamedTuple):
    """One call.

    `sharing` says along which batch axes each argument broadcasts. `gain` is the sum of the
    magnitudes in a row of `a`; with `ringing`, it is nearly 1 and the taps reinforce each other.
    `level` scales the signal and the state. `scene` is "noise", or names one of `_scenes`.
    `slowest` is the least that `attack` and `release` may be. `sections` counts those of a stack.
    """

    variant: Variant
    batch: tuple[int, ...]
    length: int
    hop: int
    extra_row: bool = False
    sharing: tuple[str, ...] = ("none",) * 4
    layout: str = "contiguous"
    ringing: bool = False
    gain: float = 0.7
    level: float = 1.0
    seed: int = 0
    scene: str = "noise"
    slowest: float = 0.02
    sections: int = 3

    def stacked(self, filter_name: str) -> "Recipe":
        """Turn a call of `iir` into one of "sections" or "transposed"."""
        return self._replace(variant=self.variant._replace(filter=filter_name))

    def __str__(self) -> str:
        fields = {**self.variant._asdict(), **self._asdict()}
        del fields["variant"], fields["filter"]
        if self.variant.filter not in STACKED:
            del fields["sections"]
        return ", ".join(f"{name}={value!r}" for name, value in fields.items() if value is not None)


@st.composite
def recipes(draw: st.DrawFn, variants: Sequence[Variant], scenes: Sequence[str]) -> Recipe:
    variant, scene = draw(st.sampled_from(variants)), draw(st.sampled_from(scenes))
    if (scene, variant.rows) == ("clicks", "linear"):
        # The bounds take a row's weight as exact, but near a frame's end `1 - weight` is not.
        scene = "resets"
    # Rows that repeat along time, once expanded, are a constant filter and so another variant.
    layout = draw(st.sampled_from(LAYOUTS[:-1] if scene == "rest" else LAYOUTS))
    shortest = 2 if variant.rows == "per-sample" else 1  # A single row is a constant filter.
    return Recipe(
        variant,
        batch=draw(st.sampled_from(_WIDE_BATCHES if variant.wide else _NARROW_BATCHES)),
        length=draw(st.integers(shortest, 70) | st.sampled_from(_TILE_EDGES)),
        hop=draw(st.integers(2, 20) | st.sampled_from((32, 64, 100, 256, 300))),
        extra_row=draw(st.booleans()),
        sharing=draw(st.tuples(*[st.sampled_from(_SHARING)] * 4)),
        layout=layout,
        ringing=layout != "expanded" and draw(st.booleans()),
        level=1.0 if scene == "clicks" else draw(st.sampled_from((1.0, 1e-9, 3e4))),
        seed=draw(st.integers(0, 999)),
        scene=scene,
    )


def landmarks(variant: Variant) -> tuple[Recipe, Recipe]:
    """Two calls that are never left to chance.

    Both end in a ragged frame and leave rows over from groups of 4 or 8. The first has frames
    that straddle tiles of 256 samples; the second shares its coefficients between rows.
    """
    return (
        Recipe(variant, (11,) if variant.wide else (2,), length=277, hop=24),
        Recipe(
            variant,
            batch=(3, 3) if variant.wide else (2, 1),
            length=45,
            hop=7,
            extra_row=True,
            sharing=("none", "first axis", "all", "last axis"),
            layout="strided",
            seed=1,
        ),
    )
