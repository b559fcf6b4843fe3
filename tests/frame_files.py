"""Frames in every format, saved by other libraries or straight from the format's specification."""

import struct

import av
import h5py
import imagecodecs
import numpy as np
import tifffile
from astropy.io import fits
from PIL import Image
from scipy import io, ndimage


def spots(count=3, shape=(48, 64), bits=12, seed=0, width=1.5):
    """Noisy spots on a bias, which fill most of the range."""
    rng, points = np.random.default_rng(seed), np.zeros((count, *shape))
    points[:, 7::13, 6::13] = rng.uniform(0.4, 1, points[:, 7::13, 6::13].shape)
    light = ndimage.gaussian_filter(points, (0, width, width))
    counts = (0.85 * light / light.max() + 0.03 + rng.normal(0, 0.002, light.shape)) * (2**bits - 1)
    return counts.round().astype(np.uint8 if bits <= 8 else np.uint16)


def tinted(frames, gains):
    return (frames[..., None] * np.array(gains)).round().astype(frames.dtype)


def mosaic(colours, pattern):
    rows, columns = np.indices(colours.shape[-3:-1])
    channel = np.array(["RGB".index(site) for site in pattern])[rows % 2 * 2 + columns % 2]
    return colours[..., rows, columns, channel]


def pgm(frames, top, plain=False, line_end=b"\n"):
    def one(frame):
        kind = (2 if plain else 5) + (frame.ndim == 3)
        header = line_end.join([b"P%d" % kind, b"# a comment", b"%d %d" % frame.shape[1::-1], b"%d" % top, b""])
        text = " ".join(map(str, frame.ravel())).encode() + line_end if plain else None
        return header + (text or frame.astype(">u2" if top > 255 else "u1").tobytes())

    return b"".join(map(one, frames))


def ser(frames, bits, colour=0, order="<", flag=0, stated=None):
    count = len(frames) if stated is None else stated
    header = b"LUCAM-RECORDER" + struct.pack("<7i", 0, colour, flag, *frames.shape[2:0:-1], bits, count) + bytes(136)
    return header + frames.astype(order + ("u2" if bits > 8 else "u1")).tobytes() + bytes(8 * len(frames))


def bit_stream(frame, bits):
    """GenICam's Mono10p and Mono12p."""
    whole = sum(int(value) << bits * place for place, value in enumerate(frame.ravel()))
    return whole.to_bytes(-(-frame.size * bits // 8), "little")


def avi(path, frames, codec, stored, given=None):
    with av.open(str(path), "w") as file:
        stream = file.add_stream(codec, rate=25)
        stream.height, stream.width, stream.pix_fmt = *frames.shape[1:3], stored
        for frame in frames:
            file.mux(stream.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(frame), format=given or stored)))
        file.mux(stream.encode())


def pages(path, frames, **options):
    first, *rest = map(Image.fromarray, frames)
    first.save(path, save_all=True, append_images=rest, **options)


def packed_tiff(path, frame, bits):
    """Rows start on a byte, with the highest bit first."""
    rows = np.unpackbits(frame.astype(">u2").view("u1").reshape(*frame.shape, 2), axis=-1)[..., 16 - bits :]
    data = np.packbits(rows.reshape(len(frame), -1), axis=1).tobytes()
    tags = {256: frame.shape[1], 257: len(frame), 258: bits, 259: 1, 262: 1, 273: 8, 277: 1, 278: len(frame)}
    entries = [struct.pack("<HHII", tag, 4, 1, value) for tag, value in (tags | {279: len(data)}).items()]
    data += bytes(len(data) % 2)
    path.write_bytes(b"II*\0" + struct.pack("<I", 8 + len(data)) + data + b"\t\0" + b"".join(entries) + bytes(4))


def hdf5(path, data, **options):
    with h5py.File(path, "w", **options) as file:
        file["run/data"], file["exposure"] = data, 0.1


def extensions(path, kind, cubes):
    fits.HDUList([fits.PrimaryHDU(), *map(kind, cubes)]).writeto(path)


def grids(frames, delimiter=","):
    return "\n".join("".join(delimiter.join(map(str, row)) + "\n" for row in frame) for frame in frames)


def _tiff(**options):
    return lambda path, cube: tifffile.imwrite(path, cube, photometric="minisblack", **options)


def _raw(words, encode):
    def write(path, cube):
        path.write_bytes(b"".join(map(encode, cube)))
        return f":{cube.shape[2]}x{cube.shape[1]},{words}"

    return write


def _each(write):
    def write_all(path, cube):
        path.mkdir()
        for number, frame in enumerate(cube):
            write(path / f"{number}{path.suffix}", frame)

    return write_all


WRITERS = {
    "a.fits": (16, lambda path, cube: fits.writeto(path, cube)),
    "a.fits.gz": (16, lambda path, cube: fits.writeto(path, cube)),
    "rice.fits": (16, lambda path, cube: extensions(path, fits.CompImageHDU, [cube])),
    "extensions.FIT": (16, lambda path, cube: extensions(path, fits.ImageHDU, cube)),
    "a.npy": (16, lambda path, cube: np.save(path, cube.astype(">u2"))),
    "fortran.npy": (16, lambda path, cube: np.save(path, np.asfortranarray(cube))),
    "a.npz": (16, lambda path, cube: np.savez_compressed(path, images=cube, times=np.arange(3))),
    "a.h5": (16, hdf5),
    "snapshots.mat": (16, lambda path, cube: io.savemat(path, {"img": np.moveaxis(cube, 0, -1)[:, :, None]})),
    "v73.mat": (16, lambda path, cube: hdf5(path, cube.transpose(0, 2, 1), userblock_size=512)),
    "a.csv": (16, lambda path, cube: path.write_text(grids(cube))),
    **{f"{name}.tif": (16, _tiff(compression=name)) for name in ("zlib", "lzw", "packbits", "zstd", "lzma", "png")},
    "jpeg2000.tif": (16, _tiff(compression="jpeg2000", compressionargs={"reversible": True})),
    "lossless-jpeg.tif": (12, _tiff(compression="jpeg", compressionargs={"lossless": True, "bitspersample": 12})),
    "predicted.tif": (16, _tiff(compression="lzw", predictor=True, byteorder=">")),
    "tiled-big.tif": (16, _tiff(tile=(16, 16), bigtiff=True)),
    "imagej.tif": (16, lambda path, cube: tifffile.imwrite(path, cube, imagej=True, truncate=True)),
    "libtiff.tif": (16, lambda path, cube: pages(path, cube, compression="tiff_lzw")),
    "rgb.tiff": (16, lambda path, cube: tifffile.imwrite(path, np.stack([cube] * 3, axis=-1), photometric="rgb")),
    "inverted.tif": (16, lambda path, cube: tifffile.imwrite(path, 65535 - cube, photometric="miniswhite")),
    **{f"packed{n}.tif": (n, _each(lambda path, frame, n=n: packed_tiff(path, frame, n))) for n in (4, 10, 12, 14)},
    "16.png": (16, _each(lambda path, frame: Image.fromarray(frame).save(path))),
    "rgb16.png": (16, _each(lambda path, frame: path.write_bytes(imagecodecs.png_encode(np.dstack([frame] * 3))))),
    "animated.png": (8, pages),
    "animated16.png": (16, lambda path, cube: path.write_bytes(imagecodecs.apng_encode(cube[..., None]))),
    "a.bmp": (8, _each(lambda path, frame: Image.fromarray(frame).save(path))),
    "a.gif": (8, pages),
    "a.webp": (8, lambda path, cube: pages(path, cube, lossless=True)),
    **{f"{n}.pgm": (n, lambda path, cube, n=n: path.write_bytes(pgm(cube, 2**n - 1))) for n in (6, 8, 10, 16)},
    "plain.pgm": (12, lambda path, cube: path.write_bytes(pgm(cube, 4095, plain=True))),
    "windows.pgm": (12, lambda path, cube: path.write_bytes(pgm(cube, 4095, line_end=b"\r\n"))),
    "a.ppm": (12, lambda path, cube: path.write_bytes(pgm(np.stack([cube] * 3, axis=-1), 4095))),
    **{f"{n}.ser": (n, lambda path, cube, n=n: path.write_bytes(ser(cube, n))) for n in (8, 12, 16)},
    "big-endian.ser": (12, lambda path, cube: path.write_bytes(ser(cube, 12, order=">"))),
    "y800.avi": (8, lambda path, cube: avi(path, cube, "rawvideo", "gray")),
    "bgr.avi": (8, lambda path, cube: avi(path, np.stack([cube] * 3, axis=-1), "rawvideo", "bgr24")),
    "ffv1.avi": (16, lambda path, cube: avi(path, cube, "ffv1", "gray16le")),
    "ffv1.mkv": (8, lambda path, cube: avi(path, cube, "ffv1", "gray")),
    "a.raw": (16, _raw("uint16", lambda frame: frame.astype("<u2").tobytes())),
    "framed.bin": (16, _raw("mono16,big-endian,skip=6,gap=6", lambda frame: bytes(6) + frame.astype(">u2").tobytes())),
    **{f"mono{n}p.raw": (n, _raw(f"Mono{n}p", lambda frame, n=n: bit_stream(frame, n))) for n in (10, 12)},
}
"""The bits that each format keeps, and how to save a cube. A writer may return words for after the name."""


def saved(folder, name, cube):
    words = WRITERS[name][1](folder / name, cube)
    return f"{folder / name}{words if isinstance(words, str) else ''}"
