"""The lenslet array and the Fresnel propagation to its detector."""

import hcipy
import numpy as np
from scipy import fft, interpolate, spatial

from ..wfs.arrays import Complexes, Floats, Ints
from ..wfs.bench.description import Bench
from ..wfs.coordinates import bin_mean, centred, midpoints, rotation, square_points
from .compiled_optics import CompiledOptics
from .telescope import Telescope, aperture, points_grid

_DRAWING = 4


class LensletArray:
    """Where the lenslets are. Positions are metres from the pupil's centre, along the detector's axes."""

    def __init__(self, bench: Bench, falloff: float, static_rms_m: float, random: np.random.Generator) -> None:
        sh = self.sh = bench.sh
        self._pupil, self._falloff = bench.pupil, falloff
        across = sh.lenslets or int(np.ceil(bench.lenslets_across)) + 1
        self.shape = sh.frame_px[::-1] if sh.frame_px else (round(across * sh.pitch_px),) * 2
        middle = (np.array(self.shape[::-1]) - 1) / 2
        self.pupil_px = np.array(bench.pupil.center_px or middle)
        # A ring of blind lenslets gives the outer ones their edges.
        origin = np.array(sh.grid_origin_px or middle)
        if sh.grid == "hexagonal" or sh.grid_origin_px:
            reach = across + 2 + int(1.2 * np.linalg.norm(origin - self.pupil_px) / sh.pitch_px)
            second = [0.5, np.sqrt(0.75)] if sh.grid == "hexagonal" else [0, 1]
            steps = square_points(np.arange(-reach, reach + 1)) @ np.array([[1, 0], second])
            exists = np.ones(len(steps), bool)
        else:
            steps = square_points(centred(across + 2))
            exists = np.abs(steps).max(axis=1) < across / 2
        self._all = steps @ rotation(sh.rotation_deg).T * sh.pitch_m + (origin - self.pupil_px) * sh.pixel_m
        self._tree = spatial.KDTree(self._all)
        self._used = np.flatnonzero(exists & (np.hypot(*self._all.T) < bench.pupil.diameter_m / 2 + 0.71 * sh.pitch_m))
        self.centres = self._all[self._used]
        self._quirks = static_rms_m / np.sqrt(5) * random.normal(size=(len(self._all), 5))
        self.whole_area = (
            sh.pitch_m**2
            * sh.fill**2
            * (np.pi / 4 if sh.lenslet_shape == "round" else np.sqrt(0.75) if sh.grid == "hexagonal" else 1)
        )

    def owners(self, points: Floats) -> Ints:
        """Which of `centres` each point is nearest to, or -1."""
        rows = np.full(len(self._all), -1)
        rows[self._used] = np.arange(len(self._used))
        return rows[self._tree.query(points)[1]]

    def amplitudes(self, points: Floats, owners: Ints) -> Complexes:
        """[2, ...]: what passes at `points` through the lenslets `owners`, and through the gaps beside them."""
        sh, centres = self.sh, self.centres[owners]
        in_cell = (owners >= 0) & (self.owners(points) == owners)
        if sh.lenslet_shape == "round":
            clear = np.linalg.norm(points - centres, axis=-1) < sh.fill * sh.pitch_m / 2
        else:
            clear = np.array(sh.fill == 1) or self.owners(centres + (points - centres) / sh.fill) == owners
        beam = (1 - self._falloff) ** (2 * (points**2).sum(axis=-1) / self._pupil.diameter_m**2)
        beam *= in_cell * np.asarray(aperture(self._pupil)(points_grid(points))).reshape(in_cell.shape)
        return np.array([clear * beam, ~clear * beam * np.sqrt(sh.gap_light) * np.exp(1j * sh.gap_phase_rad)])

    def lit_cells(self) -> Floats:
        """[y, x]: the share of each pixel's cell that the pupil lights."""
        points = (np.indices(self.shape).reshape(2, -1).T[:, ::-1] - self.pupil_px) * self.sh.pixel_m
        owners = self.owners(points)
        lit = np.asarray(aperture(self._pupil)(points_grid(points))) * (owners >= 0)
        shares = np.bincount(owners + 1, lit) / np.bincount(owners + 1).clip(1)
        return shares[owners + 1].reshape(self.shape)

    def lens_opd(self, points: Floats, owners: Ints) -> Floats:
        """Each lens, with its own tilt, defocus and astigmatism."""
        offsets = points - self.centres[owners]
        x, y = np.moveaxis(offsets / self.sh.pitch_m, -1, 0)
        shapes = np.stack(
            [12**0.5 * x, 12**0.5 * y, 90**0.5 * (x**2 + y**2 - 1 / 6), 12 * x * y, 90**0.5 * (x**2 - y**2)], axis=-1
        )
        return (shapes * self._quirks[self._used[owners]]).sum(axis=-1) - (offsets**2).sum(axis=-1) / (
            2 * self.sh.focal_length_m
        )


def _oversampling(array: LensletArray, wavelength_m: float) -> int:
    """Samples for each pixel: four or more to a spot's width."""
    sh = array.sh
    return int(np.ceil(3.99 * sh.pitch_m * sh.pixel_m / (wavelength_m * sh.distance_m)))


class SeparateLenslets:
    """For light that does not interfere between lenslets: one Fresnel transform each, all in one matrix product."""

    def __init__(self, array: LensletArray, telescope: Telescope, wavelength_m: float, spill: bool) -> None:
        sh, step = array.sh, telescope.step_m
        self._wavenumber, self._shape = 2 * np.pi / wavelength_m, array.shape
        upright = sh.grid == "square" and sh.rotation_deg % 90 == 0
        side = int(np.ceil(sh.pitch_m / step * (1 if upright else 1.16 if sh.grid == "hexagonal" else 1.42) - 1e-6))
        first = array.centres / step + telescope.size / 2 - side / 2
        side += not np.allclose(first, np.round(first), atol=1e-3)
        first = np.floor(first + 1e-3).astype(int)
        cells = first[:, None] + square_points(np.arange(side))
        points = (cells - (telescope.size - 1) / 2) * step
        owners = np.broadcast_to(np.arange(len(first))[:, None], points.shape[:2])
        drawn = [array.amplitudes(points + offset, owners) for offset in square_points(midpoints(_DRAWING, step))]
        lens, gaps = np.mean(drawn, axis=0)
        passed = lens * np.exp(1j * self._wavenumber * array.lens_opd(points, owners)) + gaps
        amplitude = np.abs(passed)
        lit = amplitude.any(axis=1)
        centres_px = array.centres / sh.pixel_m + array.pupil_px
        self.window = round(sh.pitch_px) * (2 if spill else 1)
        self.corners = np.round(centres_px - (self.window - 1) / 2).astype(int)
        aside = (self.corners + (self.window - 1) / 2 - centres_px)[:, None] * sh.pixel_m
        offsets = points - array.centres[:, None]
        opd = (
            np.angle(passed) / self._wavenumber
            + ((offsets**2).sum(axis=-1) / 2 - (aside * offsets).sum(axis=-1)) / sh.distance_m
        )
        self._amplitude = amplitude[lit].reshape(-1, side, side).astype(np.float32)
        self._opd = opd[lit].reshape(-1, side, side).astype(np.float32)
        self._cells = (cells.clip(0, telescope.size - 1) @ [1, telescope.size])[lit].reshape(-1, side, side)
        self.corners, self.centres_px = self.corners[lit], centres_px[lit]
        self._factor = _oversampling(array, wavelength_m)
        detector = midpoints(self.window * self._factor, self.window * sh.pixel_m)
        frequencies = detector * self._wavenumber / sh.distance_m
        grids = (hcipy.CartesianGrid(hcipy.SeparatedCoords([axis])) for axis in (centred(side) * step, frequencies))
        transform = hcipy.MatrixFourierTransform(*grids).get_transformation_matrix_forward()
        # Samples stand for cells, whose envelope keeps the far wings from repeating the spot.
        envelope = np.sinc(frequencies * step / (2 * np.pi))[:, None] ** 0.5
        gain = np.sqrt(sh.pixel_m / self._factor / (wavelength_m * sh.distance_m) / np.sqrt(array.whole_area))
        self._transform = (np.asarray(transform) * envelope * gain).astype(np.complex64)
        self._binning = np.repeat(np.eye(self.window, dtype=np.float32), self._factor, axis=0)
        pupils = self._cells, self._amplitude, self._opd * np.float32(self._wavenumber)
        compiled = CompiledOptics(self._transform, self._factor, self._wavenumber, pupils, self.corners, self._shape)
        self.image = compiled.image
        """The light on the pixels [y, x], with the lenslets' intensities added."""

    def spots(self, opd: Floats) -> Floats:
        """[lenslet, y, x]; a whole lenslet passes unit light."""
        phase = (opd.astype(np.float32, copy=False).ravel()[self._cells] + self._opd) * np.float32(self._wavenumber)
        pupil = self._amplitude * (np.cos(phase) + 1j * np.sin(phase))
        half = (pupil.reshape(-1, pupil.shape[-1]) @ self._transform.T).reshape(len(pupil), pupil.shape[1], -1)
        field = self._transform @ half
        return self._binning.T @ (field.real**2 + field.imag**2) @ self._binning

    @property
    def light(self) -> Floats:
        """The light that each lenslet passes, up to a common factor."""
        return self._amplitude.sum(axis=(1, 2))


def tile(windows: Floats, corners: Ints, shape: tuple[int, ...]) -> Floats:
    """Add square windows into a frame, dropping what falls off it."""
    side = windows.shape[-1]
    frame = np.zeros((shape[0] + 2 * side, shape[1] + 2 * side), np.float32)
    for window, (x, y) in zip(windows, np.clip(corners + side, 0, np.array(shape[::-1]) + side).tolist(), strict=True):
        frame[y : y + side, x : x + side] += window
    return frame[side:-side, side:-side]


class CoherentArray:
    """For a laser: hcipy's Fresnel propagator on the whole array."""

    def __init__(self, array: LensletArray, telescope: Telescope, wavelength_m: float) -> None:
        sh, self._wavelength, self._shape = array.sh, wavelength_m, array.shape
        self._factor = max(_oversampling(array, wavelength_m), int(np.ceil(24 / sh.pitch_px)))
        step, self._margin = sh.pixel_m / self._factor, int(sh.pitch_px)
        counts = [fft.next_fast_len(side + 2 * self._margin) * self._factor for side in array.shape[::-1]]
        axes = [
            (np.arange(count) + 0.5) * step - (centre + self._margin + 0.5) * sh.pixel_m
            for count, centre in zip(counts, array.pupil_px, strict=True)
        ]
        self._grid = hcipy.make_uniform_grid(counts, np.array(counts) * step)
        points = np.stack(np.meshgrid(*axes), axis=-1)
        owners = array.owners(points)
        nudged = [points + offset for offset in square_points(midpoints(2, step))]
        lens, gaps = np.mean([array.amplitudes(where, array.owners(where)) for where in nudged], axis=0)
        self._passed = lens * np.exp(2j * np.pi * array.lens_opd(points, owners) / wavelength_m) + gaps
        known = centred(telescope.size) * telescope.step_m
        spline = interpolate.make_interp_spline(known, np.eye(telescope.size), k=3)
        self._along_x, self._along_y = (spline(axis.clip(known[0], known[-1])) for axis in axes)
        self._propagator = hcipy.FresnelPropagator(self._grid, sh.distance_m, num_oversampling=1, zero_padding=1)
        self._gain = sh.pixel_m**2 / array.whole_area

    def image(self, opd: Floats) -> Floats:
        """The light on the pixels [y, x], propagated as one field."""
        fine = self._along_y @ opd @ self._along_x.T
        field = hcipy.Field((self._passed * np.exp(2j * np.pi * fine / self._wavelength)).ravel(), self._grid)
        intensity = np.asarray(self._propagator(hcipy.Wavefront(field, self._wavelength)).intensity).reshape(fine.shape)
        pixels = self._gain * bin_mean(intensity, self._factor)[self._margin :, self._margin :]
        return pixels[: self._shape[0], : self._shape[1]]
