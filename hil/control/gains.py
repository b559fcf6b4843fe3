"""Modal gains from telemetry."""

import numpy as np

from ...wfs import InputError
from ...wfs.arrays import Floats

LEAST_FRAMES = 256
_STABILITY_MARGIN = 0.65


def optimal_gains(modes_m: Floats, commands_m: Floats, interaction: Floats, delay: float, leak: float) -> Floats:
    """For each mode, the gain that would have left the least residual of the recorded disturbance.

    Taking the mirror's own effect out of the estimates gives that disturbance, with the sensor's noise. The noise
    reaches the estimates whatever the gain, so the gain that minimises them also minimises the true residual.
    """
    from scipy import signal  # it takes a second to import, which every command would wait for

    if len(modes_m) < LEAST_FRAMES:
        raise InputError(f"gains need {LEAST_FRAMES} valid frames in a row, and there are only {len(modes_m)}")
    whole, part = int(delay), delay % 1
    made = commands_m @ interaction.T
    disturbance = modes_m[whole + 1 :] - (1 - part) * made[1:-whole] - part * made[: -whole - 1]
    frequencies, power = signal.welch(disturbance, nperseg=min(256, len(disturbance) // 2), axis=0, detrend=False)
    z = np.exp(2j * np.pi * frequencies)
    # An integrator with this delay turns unstable at a gain of 2·sin(π/(4·delay − 2)).
    gains = np.linspace(0.02, min(1.0, _STABILITY_MARGIN * 2 * np.sin(np.pi / (4 * delay - 2))), 40)
    memory = 1 - (1 - leak) / z
    rejection = np.abs(memory / (memory + gains[:, None] * z**-delay)) ** 2
    return gains[(rejection @ power).argmin(axis=0)]
