"""What TIFF, FITS, video and raw files hold beside their frames."""

import av
import matplotlib
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from PIL import Image

from frame_files import avi, pgm, ser, spots
from lecao.wfs import FileWarning, Frames, InputError

pytestmark = pytest.mark.filterwarnings("error::lecao.wfs.FileWarning")
CUBE, BYTES = spots(), spots(bits=8)


def same(source, expected):
    np.testing.assert_array_equal(list(Frames(source)), expected)


def test_thumbnails_are_no_frames(tmp_path):
    with tifffile.TiffWriter(tmp_path / "between.tif") as file:
        for frame in CUBE:
            file.write(frame, metadata=None)
            file.write(BYTES[0, ::4, ::4], subfiletype=1, metadata=None)
    same(tmp_path / "between.tif", CUBE)
    with tifffile.TiffWriter(tmp_path / "nested.tif") as file:
        file.write(BYTES[0, ::4, ::4], subfiletype=1, subifds=1, metadata=None)
        file.write(CUBE[0], metadata=None)
    same(tmp_path / "nested.tif", CUBE[:1])
    with tifffile.TiffWriter(tmp_path / "unmarked.tif") as file:
        file.write(BYTES[0, ::4, ::4])
        file.write(CUBE[0])
    with pytest.warns(FileWarning, match="thumbnails"):
        same(tmp_path / "unmarked.tif", CUBE[:1])


@pytest.mark.parametrize("suffix", [".tif", ".png", ".bmp"])
def test_palettes(tmp_path, suffix):
    shuffled = np.random.default_rng(0).permutation(256).astype(np.uint8)
    picture = Image.fromarray(np.argsort(shuffled).astype(np.uint8)[BYTES[0]])
    picture.putpalette(np.repeat(shuffled, 3).tobytes())
    picture.save(tmp_path / f"grey{suffix}")
    same(tmp_path / f"grey{suffix}", BYTES[:1])
    for name in ("jet", "viridis", "hot"):
        picture = Image.fromarray(BYTES[0])
        picture.putpalette(matplotlib.colormaps[name](np.arange(256), bytes=True)[:, :3].tobytes())
        picture.save(tmp_path / f"{name}{suffix}")
        with pytest.warns(FileWarning, match="false-colour"):
            same(tmp_path / f"{name}{suffix}", BYTES[:1])


def test_alpha_is_no_frame_and_a_boolean_mask_keeps_its_sense(tmp_path):
    Image.fromarray(BYTES[0]).convert("LA").save(tmp_path / "a.tif")
    same(tmp_path / "a.tif", BYTES[:1])
    tifffile.imwrite(tmp_path / "mask.tif", BYTES[0] > 50)
    same(tmp_path / "mask.tif", BYTES[:1] > 50)


LOSSY = {
    "a.jpg": lambda path: Image.fromarray(BYTES[0]).save(path, quality=95),
    "a.webp": lambda path: Image.fromarray(BYTES[0]).save(path, quality=95),
    "jpeg.tif": lambda path: tifffile.imwrite(path, np.dstack([BYTES[0]] * 3), compression="jpeg"),
    "webp.tif": lambda path: tifffile.imwrite(
        path, np.dstack([BYTES[0]] * 3), compression="webp", compressionargs={"level": 95, "lossless": False}
    ),
    "jpeg2000.tif": lambda path: tifffile.imwrite(
        path, BYTES[0], compression="jpeg2000", compressionargs={"level": 50, "reversible": False}
    ),
    "mjpeg.avi": lambda path: avi(path, BYTES[:1], "mjpeg", "yuvj420p", "gray"),
    "mpeg4.avi": lambda path: avi(path, BYTES[:1], "mpeg4", "yuv420p", "gray"),
}


@pytest.mark.filterwarnings("ignore:.*in colour")
@pytest.mark.parametrize("name", LOSSY)
def test_lossy_files_say_so(tmp_path, name):
    LOSSY[name](tmp_path / name)
    with pytest.warns(FileWarning, match="lossy"):
        (frame,) = Frames(tmp_path / name)
    assert np.abs(frame - BYTES[0].astype(float)).mean() < 2


def test_errors_are_no_frames_and_a_mask_marks_bad_pixels(tmp_path):
    mask, dark = np.eye(48, 64, dtype=bool), np.full((48, 64), 100.0)
    CCDData(dark, unit="adu", uncertainty=StdDevUncertainty(dark / 1e3), mask=mask).write(tmp_path / "a.fits")
    np.testing.assert_array_equal(Frames(tmp_path / "a.fits").mean(), np.where(mask, np.nan, 100))
    same(f"{tmp_path / 'a.fits'}:nomask", [dark])
    same(f"{tmp_path / 'a.fits'}:uncert", [dark / 1e3])


@pytest.mark.parametrize(
    "names", [("SCI", "ERR", "DQ"), ("CHIP1.INT1", "CHIP1.VAR", "CHIP1.QUAL"), ("", "SIGMA", "BPM")]
)
def test_each_frame_of_a_series_has_its_own_mask(tmp_path, names):
    flags, units = 4 * (np.random.default_rng(0).random(CUBE.shape) < 0.01).astype(np.int16), [fits.PrimaryHDU()]
    for version, parts in enumerate(zip(CUBE, CUBE**0.5, flags, strict=True), 1):
        units += [fits.ImageHDU(data, name=name, ver=version) for data, name in zip(parts, names, strict=True)]
    fits.HDUList(units).writeto(tmp_path / "a.fits")
    same(tmp_path / "a.fits", np.where(flags, np.nan, CUBE))


@pytest.mark.parametrize(("name", "said"), [("DARK", "add :DARK"), ("MASK", "may mark the good ones")])
def test_a_doubtful_extension_is_not_used_in_silence(tmp_path, name, said):
    fits.HDUList([fits.PrimaryHDU(CUBE[0]), fits.ImageHDU(CUBE[1], name=name)]).writeto(tmp_path / "a.fits")
    with pytest.warns(FileWarning, match=said):
        same(tmp_path / "a.fits", CUBE[:1])


@pytest.mark.parametrize(("dtype", "blank", "stored"), [(np.int16, -1, -1), (np.uint16, 32767, 65535)])
def test_blank_pixels_are_bad(tmp_path, dtype, blank, stored):
    frame = CUBE[0].astype(dtype)
    frame[3, 4] = stored
    fits.writeto(tmp_path / "a.fits", frame, fits.Header({"BLANK": blank}))
    same(tmp_path / "a.fits", [np.where(frame == stored, np.nan, frame)])


@pytest.mark.parametrize("flag", [0, 1])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("bits", "cube"), [(12, CUBE), (16, CUBE), (16, CUBE << 4), (12, CUBE << 4), (16, spots(bits=16))]
)
def test_the_pixels_of_a_ser_file_show_their_byte_order(tmp_path, flag, order, bits, cube):
    (tmp_path / "a.ser").write_bytes(ser(cube, bits, order=order, flag=flag))
    same(tmp_path / "a.ser", cube)


@pytest.mark.parametrize("stated", [0, 9])
def test_a_capture_that_broke_off_gives_its_whole_frames(tmp_path, stated):
    (tmp_path / "a.ser").write_bytes(ser(CUBE, 12, stated=stated)[:-100])
    with pytest.warns(FileWarning, match="the 2 whole ones"):
        same(tmp_path / "a.ser", CUBE[:2])


def test_a_pgm_in_the_wrong_byte_order_is_noticed(tmp_path):
    (tmp_path / "a.pgm").write_bytes(pgm(CUBE.byteswap(), 4095))
    with pytest.warns(FileWarning, match="swapped"):
        same(tmp_path / "a.pgm", CUBE)


def test_raw_frames(tmp_path):
    (tmp_path / "a.raw").write_bytes(bytes([0xAB, 0xFC, 0xDE]) * 2)
    same(f"{tmp_path / 'a.raw'}:2x2,Mono12Packed", [[[0xABC, 0xDEF]] * 2])
    CUBE.astype(">u2").tofile(tmp_path / "a.raw")
    with pytest.warns(FileWarning, match="add big-endian"):
        list(Frames(tmp_path, raw="64 x 48, uint16"))
    with pytest.raises(InputError, match="no whole number of frames"):
        list(Frames(tmp_path, raw="64x50,uint16"))


def test_a_videos_title_may_be_in_any_code_page(tmp_path):
    avi(tmp_path / "a.avi", BYTES, "rawvideo", "gray")
    data = (tmp_path / "a.avi").read_bytes()
    (tmp_path / "a.avi").write_bytes(data.replace(b"Lavf", b"Gr\xf6\xdf"))
    assert b"Lavf" in data
    same(tmp_path / "a.avi", BYTES)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("noise", [0.6, 3, 40])
def test_a_dark_shows_its_byte_order_too(tmp_path, order, noise):
    dark = np.random.default_rng(0).normal(800, noise, (3, 48, 64)).round().astype(np.uint16)
    (tmp_path / "a.ser").write_bytes(ser(dark, 16, order=order))
    same(tmp_path / "a.ser", dark)


@pytest.mark.parametrize(("order", "word"), [("<", "little-endian"), (">", "big-endian")])
def test_a_byte_order_that_does_not_show_is_told_and_can_be_stated(tmp_path, order, word):
    dark = np.full((2, 48, 64), 800, np.uint16)
    (tmp_path / "a.ser").write_bytes(ser(dark, 16, order=order))
    with pytest.warns(FileWarning, match=f"are read {word}"):
        same(tmp_path / "a.ser", dark)
    same(f"{tmp_path / 'a.ser'}:{word}", dark)
    (tmp_path / "b.ser").write_bytes(ser(dark.byteswap(), 16, order=order))
    same(f"{tmp_path / 'b.ser'}:{word}", dark.byteswap())


def luminance_video(path, frames, stored, codec, full_range=False):
    """Colourless YUV whose luminance holds the counts."""
    bits = av.VideoFormat(stored).components[0].bits
    dtype = np.dtype("u1" if bits == 8 else "<u2")
    with av.open(str(path), "w") as file:
        stream = file.add_stream(codec, rate=25)
        stream.height, stream.width, stream.pix_fmt = *frames.shape[1:], stored
        stream.codec_context.color_range = 2 if full_range else 0
        for counts in frames:
            picture = av.VideoFrame(*counts.shape[::-1], stored)
            for number, plane in enumerate(picture.planes):
                values = np.full((plane.height, plane.line_size // dtype.itemsize), 2 ** (bits - 1), dtype)
                if number == 0:
                    values[:, :: 2 if stored == "yuyv422" else 1][:, : counts.shape[1]] = counts
                plane.update(values.tobytes())
            file.mux(stream.encode(picture))
        file.mux(stream.encode())


@pytest.mark.parametrize(
    ("stored", "codec", "peaks"),
    [
        ("yuv420p10le", "ffv1", (900, 960, 900)),
        ("yuv444p", "ffv1", (250, 200, 250)),
        ("yuyv422", "rawvideo", (200, 250, 200)),
    ],
)
def test_equal_light_in_a_video_gives_equal_counts_in_every_frame(tmp_path, stored, codec, peaks):
    frames = np.array([70 + (peak - 70) * (CUBE[0] / CUBE[0].max()) for peak in peaks]).round()
    luminance_video(tmp_path / "a.avi", frames, stored, codec)
    with pytest.warns(FileWarning, match="video luminance"):
        same(tmp_path / "a.avi", frames)
        np.testing.assert_array_equal(list(Frames(tmp_path / "a.avi").picked([1])), frames[1:2])


def test_luminance_of_the_full_range_is_the_cameras_counts(tmp_path):
    luminance_video(tmp_path / "a.mkv", BYTES, "yuv444p", "ffv1", full_range=True)
    same(tmp_path / "a.mkv", BYTES)


def test_files_with_opposite_row_orders_are_read_one_way_up(tmp_path):
    fits.writeto(tmp_path / "0.fits", CUBE[0], fits.Header({"ROWORDER": "TOP-DOWN"}))
    fits.writeto(tmp_path / "1.fits", CUBE[1, ::-1], fits.Header({"ROWORDER": "BOTTOM-UP", "DATASEC": "[3:60,1:40]"}))
    fits.writeto(tmp_path / "2.fits", CUBE[2])
    same(tmp_path / "1.fits", CUBE[1:2, ::-1])
    with pytest.warns(FileWarning, match="turned over"):
        same(tmp_path, CUBE)
        np.testing.assert_array_equal(list(Frames(tmp_path).picked([1])), CUBE[1:2])
        assert Frames(tmp_path / "1.fits", row_order="Top down").data_section() == (2, 8, 58, 40)
