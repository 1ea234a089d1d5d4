"""Where a clone is wrong, by level and by band."""

from matplotlib.axes import Axes

from allpole.fitting._effect import EffectFit
from allpole.fitting._residual import LEVEL_STEP_DB
from allpole.fitting._verdict import PROMISED_ESR

_LEAST_PERCENT = 1e-3


def draw_errors(by_level: Axes, by_band: Axes, fit: EffectFit) -> None:
    levels, bands = fit.error_by_level or {}, fit.error_by_band or {}
    names = [f"{hz // 1000}k" if hz >= 1000 else str(hz) for hz in bands]
    by_level.bar(
        list(levels), [100 * esr for esr in levels.values()], 0.8 * LEVEL_STEP_DB, color="C3"
    )
    by_band.bar(names, [100 * esr for esr in bands.values()], 0.9, align="edge", color="C3")
    by_level.set(xlabel="Input level, dBFS")
    by_band.set(xlabel="Band, Hz")
    by_band.tick_params(axis="x", labelsize="small")
    highest = 100 * max(PROMISED_ESR, *levels.values(), *bands.values())
    for axes in (by_level, by_band):
        axes.axhline(100 * PROMISED_ESR, color="C7", linestyle=":", label=f"{PROMISED_ESR:.1%}")
        axes.set(yscale="log", ylabel="Error without hiss, %", ylim=(_LEAST_PERCENT, 10 * highest))
        axes.grid(axis="y", alpha=0.3)
    by_level.legend(loc="upper left", frameon=False, borderaxespad=0)
