"""What happens to the lenslets' image on its way into the pixels: blur, elongation, a ghost and stray light."""

import numpy as np
from scipy import fft, ndimage

from ..wfs.arrays import Floats
from ..wfs.bench.description import ShackHartmann
from .scenario import Light


def spread(image: Floats, sh: ShackHartmann, light: Light) -> Floats:
    """The frame's light after all that spreads it."""
    if sh.stray_light:
        haze = ndimage.uniform_filter(image, round(sh.pitch_px), mode="constant")
        image = (1 - sh.stray_light) * image + sh.stray_light * haze
    if not (sh.blur_px or sh.elongation_px or light.ghost):
        return image
    reach = 4 * (sh.blur_px + sh.elongation_px + light.ghost_blur_px) + max(map(abs, light.ghost_px))
    padded = [fft.next_fast_len(side + int(reach)) for side in image.shape]
    along_y, along_x = 2 * np.pi * fft.fftfreq(padded[0])[:, None], 2 * np.pi * fft.fftfreq(padded[1])
    angle, squared = np.radians(sh.elongation_deg), along_x**2 + along_y**2
    lengthwise = along_x * np.cos(angle) + along_y * np.sin(angle)
    blur = np.exp(-(sh.blur_px**2 * squared + (sh.elongation_px * lengthwise) ** 2) / 2)
    moved = along_x * light.ghost_px[0] + along_y * light.ghost_px[1]
    ghost = light.ghost * np.exp(-1j * moved - light.ghost_blur_px**2 * squared / 2)
    return fft.ifft2(fft.fft2(image, padded) * blur * (1 + ghost)).real[: image.shape[0], : image.shape[1]]
