"""OOPAO's own loop, closed twice on the same turbulence: with its centroids at their best gain, and with lecao.

Needs the extra `oopao`. It prints the two Strehl ratios, in the H band.
"""

import contextlib
import io

import numpy as np

from lecao.adapters import OopaoSensor
from lecao.hil import Controller

LENSLETS, FRAMES, SETTLING, R0_M, SCIENCE_M = 8, 200, 100, 0.25, 1.65e-6

with contextlib.redirect_stdout(io.StringIO()):  # OOPAO prints a table for each object
    from OOPAO.Atmosphere import Atmosphere
    from OOPAO.calibration.InteractionMatrix import InteractionMatrix
    from OOPAO.DeformableMirror import DeformableMirror
    from OOPAO.ShackHartmann import ShackHartmann
    from OOPAO.Source import Source
    from OOPAO.Telescope import Telescope

    telescope, star = Telescope(12 * LENSLETS, diameter=4.0, samplingTime=1e-3), Source("I", magnitude=5)
    star * telescope
    air = Atmosphere(telescope, R0_M, 25, [10, 6], [0.7, 0.3], [20, 130], [0, 0])
    air.initializeAtmosphere(telescope)
    dm = DeformableMirror(telescope, nSubap=LENSLETS)
    wfs = ShackHartmann(LENSLETS, telescope, lightRatio=0.1, shannon_sampling=True)
    response = InteractionMatrix(star, telescope, dm, wfs, np.eye(dm.nValidAct), 1e-9, invert=False).D
wfs.cam.photonNoise, wfs.cam.readoutNoise = True, 1.0


def strehl(answer):
    """`answer` gives the next `dm.coefs`. Each shows two frames after the one that it answers."""
    with contextlib.redirect_stdout(io.StringIO()):
        air.generateNewPhaseScreen(seed=1)
    pending, ratios = [np.zeros(dm.nValidAct)] * 2, []
    for _ in range(FRAMES):
        air.update()
        dm.coefs = pending.pop(0)
        star**air * telescope * dm * wfs
        ratios.append(abs(np.exp(2j * np.pi * star.OPD[telescope.pupil > 0] / SCIENCE_M).mean()) ** 2)
        pending.append(answer())
    return float(np.mean(ratios[SETTLING:]))


def centroids(gain, cut):
    reconstructor, command = np.linalg.pinv(response, cut), np.zeros(dm.nValidAct)

    def answer():
        command[:] = 0.995 * command - gain * reconstructor @ wfs.signal
        return command.copy()

    return answer


def lecao():
    sensor = OopaoSensor(wfs, dm, R0_M)
    controller = Controller(sensor.bench)

    def answer():
        estimate = sensor.estimate()
        return controller.update(estimate.coefficients_m if estimate.valid else None)

    return answer


results = {
    "OOPAO's centroids": max(strehl(centroids(*law)) for law in ((0.4, 0.05), (0.6, 0.05), (0.6, 0.02))),
    "lecao": strehl(lecao()),
}
for name, ratio in results.items():
    print(f"{name}: Strehl {ratio:.3f}")
