"""The compressor's static curve: from the detector's power to a gain."""

import math

from torch import Tensor

LOG_POWER_PER_DB = math.log(10) / 10


def static_gain(power: Tensor, threshold_db: Tensor, slope: Tensor) -> Tensor:
    """Return `min(1, (rms / threshold) ** -slope)`, where `slope` is `1 - 1 / ratio`.

    Clamping before the logarithm keeps silence, and its gradient, finite.
    """
    excess = (power * (-LOG_POWER_PER_DB * threshold_db).exp()).clamp(min=1)
    return (excess.log() * (-slope / 2)).exp()
