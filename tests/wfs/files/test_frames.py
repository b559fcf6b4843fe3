import tracemalloc

import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from scipy import io

from lecao.wfs import Frames, InputError

CUBE = np.random.default_rng(0).integers(0, 65535, (3, 12, 17), dtype=np.uint16)
BYTES = (CUBE[0] >> 8).astype(np.uint8)


def hdf5(path, data, **options):
    with h5py.File(path, "w", **options) as file:
        file["run/data"], file["exposure"] = data, 0.1


def extensions(path, kind, cubes):
    fits.HDUList([fits.PrimaryHDU(), *map(kind, cubes)]).writeto(path)


def bad_header(path):
    fits.writeto(path, CUBE, fits.Header({"OBSERVER": "somebody"}))
    path.write_bytes(path.read_bytes().replace(b"'somebody'", b"some\xe9 body"))


CUBES = {
    "a.fits": lambda path: fits.writeto(path, CUBE),
    "a.fits.gz": lambda path: fits.writeto(path, CUBE),
    "rice.fits": lambda path: extensions(path, fits.CompImageHDU, [CUBE]),
    "extensions.FIT": lambda path: extensions(path, fits.ImageHDU, CUBE),
    "header.fits": bad_header,
    "a.npy": lambda path: np.save(path, CUBE.astype(">u2")),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(CUBE)),
    "a.npz": lambda path: np.savez_compressed(path, images=CUBE, times=np.arange(3)),
    "a.mat": lambda path: io.savemat(path, {"img": np.moveaxis(CUBE, 0, -1), "gain": 2}),
    "first.mat": lambda path: io.savemat(path, {"img": CUBE}),
    "v73.mat": lambda path: hdf5(path, CUBE.transpose(0, 2, 1), userblock_size=512),
    "a.h5": lambda path: hdf5(path, CUBE),
    "a.tif": lambda path: tifffile.imwrite(path, CUBE, photometric="minisblack", compression="zlib"),
    "imagej.tif": lambda path: tifffile.imwrite(path, CUBE, imagej=True, truncate=True),
    "rgb.tiff": lambda path: tifffile.imwrite(path, np.stack([CUBE] * 3, axis=-1), photometric="rgb"),
}


@pytest.mark.parametrize("name", CUBES)
def test_cubes(tmp_path, name):
    CUBES[name](tmp_path / name)
    assert len(Frames(tmp_path / name)) == 3
    np.testing.assert_array_equal(list(Frames(tmp_path / name)), CUBE)


@pytest.mark.parametrize(
    ("name", "mode"),
    [("16.png", None), ("8.png", "L"), ("rgb.png", "RGBA"), ("p.png", "P"), ("8.bmp", "L"), ("rgb.bmp", "RGB")],
)
def test_pictures(tmp_path, name, mode):
    (Image.fromarray(BYTES).convert(mode) if mode else Image.fromarray(CUBE[0])).save(tmp_path / name)
    np.testing.assert_array_equal(list(Frames(tmp_path / name)), [BYTES if mode else CUBE[0]])


@pytest.mark.parametrize(
    ("delimiter", "decimal", "title", "encoding"),
    [
        (",", ".", "", "utf-8"),
        (";", ",", "Kamera 1;;\n\n", "cp1252"),
        ("\t", ",", "# exposure 2 ms\n", "utf-16"),
        (" ", ".", "frame 7\n", "utf-8-sig"),
        (" ", ",", "", "utf-8"),
    ],
)
def test_text_grids(tmp_path, delimiter, decimal, title, encoding):
    rows = (delimiter.join(f"{value:.2f}".replace(".", decimal) for value in row) for row in CUBE[0] / 4)
    (tmp_path / "a.csv").write_bytes((title + "\r\n".join(rows) + "\r\n").encode(encoding))
    np.testing.assert_array_equal(list(Frames(tmp_path / "a.csv")), [CUBE[0] / 4])


def test_row_and_column_numbers_are_not_pixels(tmp_path):
    lines = ["," + ",".join(map(str, range(17)))] + [",".join(map(str, [y, *row])) for y, row in enumerate(CUBE[0])]
    (tmp_path / "a.csv").write_text("\n".join(lines))
    np.testing.assert_array_equal(list(Frames(tmp_path / "a.csv")), CUBE[:1])


def test_folders_and_globs_go_in_natural_order(tmp_path):
    for number, frame in zip((2, 10, 100), CUBE, strict=True):
        np.save(tmp_path / f"frame{number}.npy", frame)
    (tmp_path / "notes.txt").write_text("hello")
    for source in (tmp_path, tmp_path / "frame*.npy"):
        np.testing.assert_array_equal(list(Frames(source)), CUBE)


def test_one_of_several_arrays_must_be_named(tmp_path):
    np.savez(tmp_path / "a.npz", dark=CUBE[0], light=CUBE[1])
    with pytest.raises(InputError, match="choose one of dark, light"):
        list(Frames(tmp_path / "a.npz"))
    np.testing.assert_array_equal(list(Frames(f"{tmp_path}/a.npz:light")), CUBE[1:2])


def cut_short(path):
    fits.writeto(path, np.zeros((4, 64, 64)))
    path.write_bytes(path.read_bytes()[:50_000])


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("missing.fits", lambda path: None, "no such file"),
        ("empty.fits", lambda path: path.touch(), "is empty"),
        ("short.fits", cut_short, "damaged or cut short"),
        ("a.npy", lambda path: np.save(path, np.full((5, 5), None), allow_pickle=True), "real numbers"),
        ("line.npy", lambda path: np.save(path, np.arange(9)), "not an image"),
        (
            "colour.png",
            lambda path: Image.fromarray(np.moveaxis(CUBE >> 8, 0, -1).astype(np.uint8)).save(path),
            "colour",
        ),
        (
            "ragged.csv",
            lambda path: path.write_text("5,2,3\n4,5,6\n7,8\n1,2,3\n7,7,7\n"[:22] + "\n3,3,3\n4,4,4\n"),
            "line 3",
        ),
        ("thousands.csv", lambda path: path.write_text("998;1.002\n1.200;17\n"), "thousands"),
        ("a.docx", lambda path: path.write_text("words"), "not in a format"),
    ],
)
def test_unusable_files_are_explained(tmp_path, name, write, message):
    write(tmp_path / name)
    with pytest.raises(InputError, match=message):
        list(Frames(tmp_path / name))


@pytest.mark.parametrize("name", ["a.fits.gz", "a.npy", "a.npz", "a.h5", "a.tif"])
def test_long_cubes_are_never_held_whole(tmp_path, name, monkeypatch):
    cube = np.ones((400, 128, 128), np.uint16)
    monkeypatch.setitem(globals(), "CUBE", cube)
    CUBES[name](tmp_path / name)
    next(iter(Frames(tmp_path / name)))
    tracemalloc.start()
    total = sum(int(frame.sum()) for frame in Frames(tmp_path / name))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == cube.size and peak < cube.nbytes / 4


@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A", "#####"])
def test_a_spreadsheets_error_cell_is_no_comment(tmp_path, cell):
    lines = [",".join(map(str, row)) for row in CUBE[0]]
    (tmp_path / "a.csv").write_text("\n".join([cell + lines[0].lstrip("0123456789"), *lines[1:]]))
    with pytest.raises(InputError, match="line 1"):
        list(Frames(tmp_path / "a.csv"))
