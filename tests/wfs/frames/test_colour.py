import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from scipy import io

from frame_files import avi, mosaic, pgm, ser, spots, tinted
from lecao.wfs import FileWarning, Frames

pytestmark = pytest.mark.filterwarnings("error::lecao.wfs.FileWarning")
CUBE = spots()
LIGHTS = {"red": (1, 0.15, 0.05), "green": (0.1, 1, 0.2), "blue": (0, 0.3, 1)}


def planes(image):
    return np.moveaxis(image, -1, 0)


COLOUR_FILES = {
    "a.png": lambda path, image: path.write_bytes(imagecodecs.png_encode(image)),
    "a.tif": lambda path, image: tifffile.imwrite(path, image, photometric="rgb"),
    "planar.tif": lambda path, image: tifffile.imwrite(path, planes(image), photometric="rgb", planarconfig=2),
    "a.ppm": lambda path, image: path.write_bytes(pgm([image], 4095)),
    "rgb.ser": lambda path, image: path.write_bytes(ser(image[None], 12, colour=100)),
    "bgr.ser": lambda path, image: path.write_bytes(ser(image[None, ..., ::-1], 12, colour=101)),
    "a.avi": lambda path, image: avi(path, image[None], "ffv1", "gbrp16le", "rgb48le"),
    "said.fits": lambda path, image: fits.writeto(path, planes(image), fits.Header({"CTYPE3": "RGB"})),
    "unsaid.fits": lambda path, image: fits.writeto(path, planes(image)),
    "a.npy": lambda path, image: np.save(path, image),
    "a.mat": lambda path, image: io.savemat(path, {"image": image}),
    "movie.mat": lambda path, image: io.savemat(path, {"movie": np.stack([image] * 3, axis=-1)}),
}


@pytest.mark.parametrize("name", COLOUR_FILES)
def test_the_channel_that_holds_the_light_is_taken(tmp_path, name):
    for colour, gains in LIGHTS.items():
        path, image = tmp_path / f"{colour}-{name}", tinted(CUBE[0], gains)
        COLOUR_FILES[name](path, image)
        with pytest.warns(FileWarning) as said:
            frames = list(Frames(path))
        assert f"the {colour} light is taken" in str(said[-1].message) and len(frames) == (3 if "movie" in name else 1)
        np.testing.assert_array_equal(frames[0], CUBE[0])


def test_white_light_is_averaged_and_the_user_may_choose(tmp_path):
    image = tinted(CUBE[0], (0.8, 1, 0.7))
    image[0, 0, 1] = 4095
    tifffile.imwrite(tmp_path / "a.tif", image)
    with pytest.warns(FileWarning, match="mean of all three"):
        mean = Frames(tmp_path / "a.tif").mean()
    assert mean[0, 0] == 4095 and np.allclose(mean[1:], image[1:].mean(axis=-1))
    np.testing.assert_array_equal(Frames(tmp_path / "a.tif", colour="Blue").mean(), image[..., 2])
    np.testing.assert_array_equal(Frames(f"{tmp_path}:red", colour="blue").mean(), image[..., 0])


@pytest.mark.parametrize("pattern", ["RGGB", "GRBG", "GBRG", "BGGR"])
@pytest.mark.parametrize("gains", [*LIGHTS.values(), (0.65, 1, 0.55), (1, 0.5, 0)])
def test_a_mosaic_is_found_and_filled_in(tmp_path, pattern, gains):
    cube = spots(shape=(49, 65), width=2)
    np.save(tmp_path / "a.npy", mosaic(tinted(cube, gains), pattern))
    with pytest.warns(FileWarning, match="looks like a Bayer mosaic"):
        frames = Frames(tmp_path / "a.npy")
        filled = np.array(list(frames))
    assert np.abs(filled - cube)[:, 3:-3, 3:-3].max() < 0.06 * cube.max()  # the rim is extrapolated
    np.save(tmp_path / "again.npy", filled)
    colour, bayer = frames.colours()
    np.testing.assert_array_equal(list(Frames(tmp_path / "again.npy", colour=colour, bayer=bayer)), filled)


def test_a_declared_pattern_names_the_colour(tmp_path):
    raw = mosaic(tinted(CUBE, LIGHTS["blue"]), "GRBG")
    (tmp_path / "a.ser").write_bytes(ser(raw, 12, colour=9))
    fits.writeto(tmp_path / "a.fits", raw, fits.Header({"BAYERPAT": "RGGB", "XBAYROFF": 1}))
    fits.writeto(tmp_path / "bottom-up.fits", raw, fits.Header({"BAYERPAT": "BGGR"}))
    for name in ("a.ser", "a.fits", "bottom-up.fits"):
        with pytest.warns(FileWarning, match="is a Bayer mosaic"):
            assert Frames(tmp_path / name).colours() == ("blue", "GRBG")
        np.testing.assert_array_equal(list(Frames(f"{tmp_path / name}:none")), raw)


@pytest.mark.parametrize("width", [0.01, 0.4, 0.7, 1.5])
@pytest.mark.parametrize("pitch", [4, 8])
def test_sharp_spots_and_a_patterned_bias_are_no_mosaic(tmp_path, width, pitch):
    offsets = (np.arange(64) % pitch - 2) ** 2
    frame = 3000 * np.exp(-np.add.outer(offsets, offsets) / (2 * width**2)) + np.tile([[100, 140], [120, 90]], (32, 32))
    np.save(tmp_path / "a.npy", np.random.default_rng(0).poisson(frame))
    assert Frames(tmp_path / "a.npy").colours() == (None, None)


@pytest.mark.parametrize("gains", [(1, 1, 1), (1, 0.9, 0.8)])
@pytest.mark.parametrize(("bits", "count", "said"), [(8, 1, "if not, add :tyx"), (12, 3, "if not, add :cyx")])
def test_three_like_planes_of_a_fits_file_are_not_guessed_in_silence(tmp_path, gains, bits, count, said):
    fits.writeto(tmp_path / "a.fits", planes(tinted(spots(bits=bits)[0], gains)))
    with pytest.warns(FileWarning) as warned:
        assert len(list(Frames(tmp_path / "a.fits"))) == count
    assert said in str(warned[0].message)


@pytest.mark.parametrize("step", [1, 16])
def test_faint_grey_spots_are_no_mosaic(tmp_path, step):
    y, x = np.indices((96, 96))
    frames = [
        np.round(peak * np.exp(-((x % pitch - centre) ** 2 + (y % pitch - centre) ** 2) / (2 * width**2)))
        for peak in (0.7, 1, 1.6, 2, 3, 5)
        for pitch in (8, 12, 16)
        for centre in (3, 3.5, 4.2)
        for width in (0.7, 1, 1.5, 2)
    ]
    for frame in frames:
        np.save(tmp_path / "a.npy", (step * (frame + 10)).astype(np.uint16))
        assert Frames(tmp_path / "a.npy").colours() == (None, None)


def test_a_bias_pattern_of_under_a_count_is_no_mosaic(tmp_path):
    for seed in range(8):
        random = np.random.default_rng(seed)
        light = spots(1, (260, 260), 16, seed, width=2.5)[0] * (random.uniform(3, 6) / 65535)
        frame = random.normal(light + np.tile(random.uniform(0.6, 1.5, (2, 2)), (130, 130)), 0.25)
        np.save(tmp_path / "a.npy", frame.round().clip(0).astype(np.uint8))
        assert Frames(tmp_path / "a.npy").colours() == (None, None)
