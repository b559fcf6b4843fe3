"""What happens on a simulated bench, and how that bench differs from its description. See docs/simulator.md."""

from typing import Annotated, Any, Literal

from pydantic import Field

from ..wfs.files.settings import Document, NotNegative, Pair, Positive, Table

Zernikes = dict[Annotated[int, Field(ge=2, le=500)], float]
"""Noll index to RMS."""


class Layer(Table):
    """One frozen screen of the atmosphere."""

    weight: Positive = 1.0
    speed: NotNegative = 1.0
    """Relative to the atmosphere's wind."""
    direction_deg: float = 0.0


class Atmosphere(Table):
    """The `[atmosphere]` table."""

    enabled: bool = True
    r0_m: Positive | None = None
    outer_scale_m: Positive | None = None
    wind_pitches_per_frame: NotNegative = 0.02
    independent: bool = False
    layers: Annotated[tuple[Layer, ...], Field(min_length=1, max_length=16)] = (
        Layer(weight=0.5, speed=0.7, direction_deg=17),
        Layer(weight=0.3, speed=1.1, direction_deg=128),
        Layer(weight=0.2, speed=1.5, direction_deg=251),
    )


class Vibration(Table):
    """One line: a Zernike that swings."""

    noll: Annotated[int, Field(ge=2, le=500)] = 2
    rms_m: NotNegative
    cycles_per_frame: Annotated[float, Field(gt=0, le=0.5)]
    from_frame: Annotated[int, Field(ge=0)] = 0


class Aberrations(Table):
    """The `[aberrations]` table: what the optics add."""

    zernikes_m: Zernikes = {}
    scale: float = 1.0
    """Of `zernikes_m`, for sweeping one shape's strength."""
    camera_zernikes_m: Zernikes = {}
    petal_rms_m: NotNegative = 0.0
    lenslet_rms_m: NotNegative = 0.0
    figure_rms_m: NotNegative = 0.0
    vibrations: Annotated[tuple[Vibration, ...], Field(max_length=16)] = ()


class Light(Table):
    """The `[light]` table: the source, and light that is not the source's."""

    photons: NotNegative = 1e4
    camera_photons: NotNegative = 3e5
    scene: Literal["point", "granulation"] = "point"
    granule_widths: Positive = 2.5
    background_e: NotNegative = 0.0
    sky_e: NotNegative = 0.0
    """On each pixel of a fully lit cell. It comes through the pupil, and through a field stop of one cell."""
    flicker: Annotated[float, Field(ge=0, le=1)] = 0.0
    """Of the logarithm of the source's brightness, RMS, from frame to frame."""
    falloff: Annotated[float, Field(ge=0, lt=1)] = 0.0
    ghost: Annotated[float, Field(ge=0, le=1)] = 0.0
    ghost_px: Pair = (4.0, 3.0)
    ghost_blur_px: NotNegative = 1.0


class Detector(Table):
    """The `[detector]` table: noise and faults."""

    noise: bool = True
    hot_pixels: Annotated[int, Field(ge=0, le=100_000)] = 0
    cosmic_rays: NotNegative = 0.0
    excess_noise: Annotated[float, Field(ge=1, le=10)] = 1.0
    stripes_e: NotNegative = 0.0
    row_noise_e: NotNegative = 0.0
    column_noise_e: NotNegative = 0.0
    noisy_pixels: Annotated[float, Field(ge=0, le=0.2)] = 0.0
    """The share of the pixels that have four times the read noise."""


class Mirror(Table):
    """The `[mirror]` table: how the real mirror differs from the described one."""

    delay_frames: Annotated[int | float, Field(ge=1, le=100)] = 2
    shift_actuators: Pair = (0.0, 0.0)
    rotation_deg: float = 0.0
    dead: tuple[Annotated[int, Field(ge=0)], ...] = ()
    shuffled: bool = False
    """The actuators are in another order than their layout's."""
    skirt: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """The share of each bump's height that is three times as wide, as on a membrane."""
    tip_tilt_rotation_deg: float = 0.0
    gain: float = 1.0
    gain_scatter: NotNegative = 0.0
    hysteresis: Annotated[float, Field(ge=0, le=0.3)] = 0.0
    """The width of the loop over the whole stroke, as a share of its height."""
    creep: Annotated[float, Field(ge=0, le=0.2)] = 0.0
    """The share of a step that is added in each decade of time."""


class Rendering(Table):
    """The `[rendering]` table: accuracy against speed."""

    samples_per_lenslet: Annotated[int, Field(ge=6, le=64)] = 16
    spill: bool = True


class Scenario(Document):
    """Settings of a simulation. Every key has a default."""

    seed: Annotated[int, Field(ge=0)] = 0
    atmosphere: Atmosphere = Atmosphere()
    aberrations: Aberrations = Aberrations()
    light: Light = Light()
    detector: Detector = Detector()
    mirror: Mirror = Mirror()
    rendering: Rendering = Rendering()
    truth: dict[str, dict[str, Any]] = {}
    """Tables of the bench whose values are not what the estimator is told."""
