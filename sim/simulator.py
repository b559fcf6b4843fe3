"""A whole simulated bench."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..wfs.arrays import Floats, Numbers
from ..wfs.bench.description import Bench
from ..wfs.coordinates import midpoints, round_up
from ..wfs.errors import InputError
from .atmosphere import Atmosphere
from .camera import Camera
from .detector import Detector
from .lenslets import CoherentArray, LensletArray, SeparateLenslets, tile
from .mirror import Mirror
from .scenario import Scenario
from .scenes import granulation, observe
from .spreading import spread
from .telescope import Telescope

_COLOURS = 5
_LARGEST_GRID = 1400
_RIPPLE_PITCHES = 0.2


@dataclass(frozen=True, eq=False)
class Exposure:
    """One simulated moment: the frames [y, x] in counts, and the truth behind them."""

    frame: Numbers
    camera: Numbers | None
    opd_m: Floats
    """The true wavefront at the lenslets, after the mirror, on the square around the pupil."""
    residual_rad2: float
    """Its variance over the pupil at the lenslets' wavelength."""


def _figure_error(telescope: Telescope, pitch_m: float, rms_m: float, random: np.random.Generator) -> Floats | float:
    """A fixed, smooth ripple of the array, a few bumps to a lenslet."""
    if not rms_m:
        return 0.0
    ripple = ndimage.gaussian_filter(
        random.normal(size=(telescope.size,) * 2), _RIPPLE_PITCHES * pitch_m / telescope.step_m
    )
    return rms_m * ripple / ripple.std()


class Simulator:
    """Wavefronts in, raw frames out. The same bench and scenario always give the same frames."""

    def __init__(self, bench: Bench, scenario: Scenario | None = None) -> None:
        self.scenario = scenario = scenario or Scenario()
        truth = {f"{table}.{key}": value for table, values in scenario.truth.items() for key, value in values.items()}
        self._bench = true = bench.changed(truth)
        sh, light = true.sh, scenario.light
        # Separate streams keep the turbulence the same when anything else changes.
        air, optics, mirror, scene, sh_noise, camera_noise, self._petal_random = np.random.default_rng(
            scenario.seed
        ).spawn(7)
        widths_across_cell = sh.pitch_m**2 / (sh.wavelength_m * sh.distance_m)
        density = max(
            scenario.rendering.samples_per_lenslet, widths_across_cell * (2 if scenario.rendering.spill else 1)
        )
        size = max(64, round_up(true.lenslets_across * round_up(density, 2), 2))
        if size > _LARGEST_GRID:
            raise InputError(f"the simulated pupil would be {size} samples wide; the limit is {_LARGEST_GRID}")
        self.telescope = telescope = Telescope(true.pupil, size)
        self.r0_m = r0_m = scenario.atmosphere.r0_m or true.prior.r0_m or sh.pitch_m
        self._air = (
            Atmosphere(scenario.atmosphere, telescope, sh.pitch_m, r0_m, sh.wavelength_m, air)
            if scenario.atmosphere.enabled
            else None
        )
        self._static = (scenario.aberrations.scale * telescope.zernikes(scenario.aberrations.zernikes_m)).astype(
            np.float32
        )
        self._vibrations = [
            (line, telescope.zernikes({line.noll: 2**0.5 * line.rms_m}).astype(np.float32))
            for line in scenario.aberrations.vibrations
        ]
        self._petals = self._draw_petals()
        self._mirror = Mirror(true, scenario.mirror, telescope, mirror) if true.dm else None
        self._pending: deque[Floats | None] = deque([None] * (int(scenario.mirror.delay_frames) - 1))
        array = LensletArray(true, light.falloff, scenario.aberrations.lenslet_rms_m, optics)
        self._figure = _figure_error(telescope, sh.pitch_m, scenario.aberrations.figure_rms_m, optics)
        colours = sh.wavelength_m * (1 + sh.bandwidth * midpoints(_COLOURS if sh.bandwidth else 1))
        self._scene = None
        if sh.coherent and light.scene == "point":
            self._optics: list[CoherentArray | SeparateLenslets] = [
                CoherentArray(array, telescope, colour) for colour in colours
            ]
        else:
            self._optics = [SeparateLenslets(array, telescope, colour, scenario.rendering.spill) for colour in colours]
        if light.scene == "granulation":
            self._field_stop = int(sh.pitch_px * (0.85 if sh.grid == "hexagonal" else 1) + 1e-6)
            window = round(sh.pitch_px) * (2 if scenario.rendering.spill else 1)
            self._field_stop -= (window - self._field_stop) % 2
            self._scene = granulation(
                self._field_stop + window - 1, light.granule_widths * sh.pitch_px / widths_across_cell, scene
            )
        self.shape, self._flicker = array.shape, scene.spawn(1)[0]
        self._background_e = light.background_e + light.sky_e * array.lit_cells() if light.sky_e else light.background_e
        self._detector = Detector(sh, scenario.detector, array.shape, sh_noise)
        self._camera = Camera(true.camera, telescope) if true.camera else None
        if true.camera and self._camera:
            self._camera_detector = Detector(true.camera, scenario.detector, self._camera.shape, camera_noise)
        self._camera_only = telescope.zernikes(scenario.aberrations.camera_zernikes_m)
        self.frame_number = 0

    def restart(self) -> None:
        """Back to the first frame's turbulence and a flat mirror. The noise goes on."""
        self.frame_number = 0
        self._pending = deque([None] * len(self._pending))
        if self._mirror:
            self._mirror.restart()

    def strehl(self, exposure: Exposure) -> float:
        """On the axis, at the lenslets' wavelength."""
        return self.telescope.strehl(exposure.opd_m, self._bench.sh.wavelength_m)

    def camera_rad2(self, opd_m: Floats) -> float:
        """The variance of what the camera sees of a wavefront, at its own wavelength and without its known defocus."""
        table = self._bench.camera or self._bench.sh
        return self.telescope.variance(opd_m + self._camera_only) * (2 * np.pi / table.wavelength_m) ** 2

    def _draw_petals(self) -> Floats | float:
        count, rms = self._bench.modes.petals, self.scenario.aberrations.petal_rms_m
        if not rms:
            return 0.0
        if count < 2:
            raise InputError("aberrations.petal_rms_m needs modes.petals of 2 or more in the bench")
        pistons = self._petal_random.normal(size=count)
        return self.telescope.petals(rms * (pistons - pistons.mean()) / pistons.std()).astype(np.float32)

    def step(self, command_m: Floats | None = None) -> Exposure:
        """The next frame. `command_m`, the surface at each actuator, answers the last one; the loop's delay applies."""
        self._pending.append(None if command_m is None else np.array(command_m))
        due = self._pending.popleft()
        if due is not None:
            self.command(due)
        if self.scenario.atmosphere.independent:
            self._petals = self._draw_petals()
        opd = self._static + self._petals
        if self._air:
            opd = opd + self._air.opd_m(self.frame_number)
        for line, shape in self._vibrations:
            opd = opd + shape * math.sin(
                2 * np.pi * line.cycles_per_frame * max(self.frame_number - line.from_frame, 0)
            )
        self.frame_number += 1
        return self.expose(opd + self._mirror.opd_m() if self._mirror else opd)

    def command(self, surface_m: Floats) -> None:
        """Move the mirror at once."""
        if self._mirror is None:
            raise InputError("the bench has no [dm] table, so its simulation takes no commands")
        self._mirror.apply(surface_m)

    def expose(self, opd_m: Floats | float = 0.0, brightness: float = 1.0) -> Exposure:
        """The frames for a wavefront on the grid of `Exposure.opd_m`: flat by default, and dark with no brightness."""
        sh, light = self._bench.sh, self.scenario.light
        opd = np.asarray(opd_m) if np.shape(opd_m) == self._static.shape else np.broadcast_to(opd_m, self._static.shape)
        seen = opd + self._figure if np.ndim(self._figure) else opd
        if light.flicker:
            brightness *= math.exp(light.flicker * self._flicker.normal())
        first, *others = (self._lenslet_image(optics, seen) for optics in self._optics)
        image = spread(sum(others, first) * (light.photons * brightness / len(self._optics)), sh, light)
        camera = None
        if self._camera:
            camera = self._camera_detector.read(
                light.camera_photons * brightness * self._camera.image(opd + self._camera_only)
            )
        residual = self.telescope.variance(opd) * (2 * np.pi / sh.wavelength_m) ** 2
        return Exposure(
            self._detector.read(image + self._background_e if light.background_e or light.sky_e else image),
            camera,
            opd,
            residual,
        )

    def _lenslet_image(self, optics: CoherentArray | SeparateLenslets, opd: Floats) -> Floats:
        if self._scene is None or isinstance(optics, CoherentArray):
            return optics.image(opd)
        images = observe(self._scene, optics.spots(opd), optics.light / optics.light.max()) / self._field_stop**2
        return tile(images, optics.corners + (optics.window - self._field_stop) // 2, self.shape)
