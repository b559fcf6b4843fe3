"""A closed loop made of hcipy alone, with lecao as its wavefront sensor estimator."""

import hcipy
import numpy as np

from lecao.adapters import HcipyEstimator
from lecao.wfs import Bench

WAVELENGTH, PITCH, FOCAL_LENGTH, DISTANCE, LENSLETS, PIXELS = 600e-9, 300e-6, 15.8e-3, 18.75e-3, 6, 16
DIAMETER = LENSLETS * PITCH

optics = {"wavelength_m": WAVELENGTH, "pitch_m": PITCH, "focal_length_m": FOCAL_LENGTH, "detector_distance_m": DISTANCE}
detector = {"lenslets": LENSLETS, "pixel_m": PITCH / PIXELS, "bias_adu": 0, "gain_e_per_adu": 1, "read_noise_e": 0}
estimator = HcipyEstimator(Bench.from_dict({"pupil": {"diameter_m": DIAMETER}, "sh": optics | detector}))

grid = hcipy.make_pupil_grid(2 * PIXELS * LENSLETS, DIAMETER)
aperture = hcipy.make_circular_aperture(DIAMETER)(grid)
# hcipy's own square array puts an even number of lenslets off centre.
lenslets = hcipy.MicroLensArray(grid, hcipy.make_pupil_grid(LENSLETS, DIAMETER), FOCAL_LENGTH)
to_detector = hcipy.FresnelPropagator(grid, DISTANCE)
mirror = hcipy.DeformableMirror(estimator.mode_basis(grid))
strength = hcipy.Cn_squared_from_fried_parameter(PITCH, WAVELENGTH)
air = hcipy.FiniteAtmosphericLayer(grid, strength, L0=3 * DIAMETER, velocity=0.02 * PITCH, seed=1)
random, variances = np.random.default_rng(0), []

for step in range(20):
    air.t = step
    corrected = mirror(air(hcipy.Wavefront(aperture, WAVELENGTH)))
    light = hcipy.subsample_field(to_detector(lenslets(corrected)).intensity, 2)
    image = hcipy.Field(random.poisson(3e5 * light / light.sum()), light.grid)
    mirror.actuators -= 0.6 * estimator.estimate([image]) / 2  # a surface is half its path difference
    variances.append(np.var((air.phase_for(WAVELENGTH) + mirror.phase_for(WAVELENGTH))[aperture > 0]))

print(
    f"open loop {np.var(air.phase_for(WAVELENGTH)[aperture > 0]):.2f} rad², closed {np.mean(variances[10:]):.2f} rad²"
)
