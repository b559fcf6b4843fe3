"""Bias, gain, noise and bad pixels, from stacks of frames."""

from dataclasses import replace

from ..bench.description import Detector
from ..bench.detector import Response
from ..survey.noise import PixelMoments, measure_noise, with_darks, with_noise
from .findings import Findings


def measure_response(
    table: Detector, reference: PixelMoments, darks: PixelMoments | None, flats: PixelMoments | None, findings: Findings
) -> Response:
    """The offset, gain, noise and bad pixels that the frames show."""
    response = Response(table.bias_adu, table.gain_e_per_adu, table.read_noise_e, table.saturation_adu)
    if darks:
        response, *bias = with_darks(response, darks)
        findings.add("bias_adu", *bias)
    response.check_shape(reference.mean.shape, reference.name)
    if flats:
        response = response.with_flat(flats.mean, flats.name)
        response.check_shape(reference.mean.shape, reference.name)
    noise = measure_noise(response.offset_adu, reference, darks)
    if flats and flats.variance is not None:
        of_flats = measure_noise(response.offset_adu, flats, darks or reference)
        noise = noise._replace(gain_e_per_adu=of_flats.gain_e_per_adu, gain_error=of_flats.gain_error)
    if noise.gain_e_per_adu:
        findings.add("gain_e_per_adu", noise.gain_e_per_adu, noise.gain_error)
    elif response.gain_e_per_adu is None:
        findings.notes.append("The gain is assumed. Two or more flats or reference frames would measure it.")
    measured = with_noise(response, noise, reference, overrule=True).completed(reference.mean)
    if noise.read_adu is not None:
        findings.add("read_noise_e", measured.read_noise_e, noise.read_adu * noise.gain_error)
    if reference.variance is not None:
        findings.add("row_noise_e", measured.line_noise_e[0])
        findings.add("column_noise_e", measured.line_noise_e[1])
        findings.add("flicker", reference.flicker)
        findings.add("noisy_pixels", 0 if measured.weights is None else (measured.weights < 1).sum())
    findings.add("bad_pixels", len(response.bad_pixels))
    return replace(measured, offset_adu=response.offset_adu)
