import numpy as np

from lecao import offline
from lecao.sim import Scenario, Simulator
from lecao.wfs import Bench

datasheet = {"wavelength_m": 600e-9, "pitch_m": 300e-6, "focal_length_m": 16e-3, "pixel_m": 18.75e-6}
real = {"pupil": {"diameter_m": 2.4e-3}, "sh": datasheet | {"lenslets": 8, "detector_distance_m": 16.9e-3}}
camera = Simulator(Bench.from_dict(real), Scenario(seed=1).changed({"atmosphere.independent": True}))
flat = np.array([camera.expose().frame for _ in range(16)])
darks = np.array([camera.expose(brightness=0).frame for _ in range(16)])
exposures = [camera.step() for _ in range(6)]
frames = np.array([exposure.frame for exposure in exposures])

first = offline.init_bench(flat, dark=darks, **datasheet)
calibration = offline.calibrate(first, frames=frames)
estimates = offline.estimate(calibration, frames)
print(estimates, offline.check(calibration, frames), sep="\n")

zernikes_m = estimates.zernikes_m()  # [frame, term], from Z2
estimates.plot().savefig("first-frame.png")
estimates.save("wavefronts.fits")
calibration.save("calibrated")  # from now on, the bench is calibrated/bench.toml
