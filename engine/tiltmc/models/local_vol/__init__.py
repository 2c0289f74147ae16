"""Local volatility: the `model`, its two forms `cev` and `surface`, and the surface's `calibration`."""

from tiltmc.models.local_vol.cev import CEV
from tiltmc.models.local_vol.model import LocalVol
from tiltmc.models.local_vol.surface import Surface

__all__ = ["CEV", "LocalVol", "Surface"]
