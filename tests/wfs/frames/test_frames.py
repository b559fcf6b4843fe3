import tracemalloc

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from scipy import io

from frame_files import grids, hdf5, saved, spots
from lecao.wfs import FileWarning, Frames, InputError

CUBE = np.random.default_rng(0).integers(0, 65535, (3, 12, 17), dtype=np.uint16)
BYTES = (CUBE[0] >> 8).astype(np.uint8)


def bad_header(path):
    fits.writeto(path, CUBE, fits.Header({"OBSERVER": "somebody"}))
    path.write_bytes(path.read_bytes().replace(b"'somebody'", b"some\xe9 body"))


CUBES = {
    "header.fits": bad_header,
    "a.mat": lambda path: io.savemat(path, {"img": np.moveaxis(CUBE, 0, -1), "gain": 2}),
    "first.mat": lambda path: io.savemat(path, {"img": CUBE}),
    "unlabelled.tif": lambda path: tifffile.imwrite(path, CUBE, photometric="rgb", planarconfig="separate"),
}


@pytest.mark.filterwarnings("ignore:.*colour planes are taken for frames")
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
            "ragged.csv",
            lambda path: path.write_text("5,2,3\n4,5,6\n7,8\n1,2,3\n7,7,7\n"[:22] + "\n3,3,3\n4,4,4\n"),
            "line 3",
        ),
        ("thousands.csv", lambda path: path.write_text("998;1.002\n1.200;17\n"), "thousands"),
        ("a.raw", lambda path: path.write_bytes(bytes(99)), "as in a.raw:640x480,uint16"),
        ("a.npy", lambda path: np.save(path, np.moveaxis(spots(), 0, -1)), "a.npy:yxc or a.npy:yxt"),
        ("cut.csv", lambda path: path.write_text(grids(CUBE[:1])[:-30]), "line 12"),
        ("print.tif", lambda path: Image.fromarray(BYTES).convert("CMYK").save(path), "grey or RGB"),
        ("a.docx", lambda path: path.write_text("words"), "not in a format"),
    ],
)
def test_unusable_files_are_explained(tmp_path, name, write, message):
    write(tmp_path / name)
    with pytest.raises(InputError, match=message):
        list(Frames(tmp_path / name))


@pytest.mark.parametrize("name", ["a.fits.gz", "a.npy", "a.npz", "a.h5", "zlib.tif", "imagej.tif", "16.ser", "16.pgm"])
def test_long_cubes_are_never_held_whole(tmp_path, name):
    cube = np.ones((400, 128, 128), np.uint16)
    saved(tmp_path, name, cube)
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


@pytest.mark.parametrize(
    "names",
    [
        ["t0.05", "t0.1", "t0.15", "t1", "t1.5", "t10"],
        ["z-10", "z-2", "z-0.5", "z0", "z+1", "z2"],
        ["z_-3um", "z_-2um", "z_-1um"],
        ["frame-1", "frame-2", "frame-10"],
        ["focus--2", "focus--1", "focus-0", "focus-1"],
        ["run3.1", "run3.9", "run3.10", "run3.11"],
        ["0,05s", "0,1s", "0,25s"],
        ["exp0p05", "exp0p1", "exp0p15"],
        ["t5e-05", "t0.0001", "t0.002"],
        ["2024-01-09_9", "2024-01-09_10", "2024-02-01_1"],
        ["1700000000000000001", "1700000000000000002"],
    ],
)
def test_numbers_in_names_keep_their_signs_and_decimals(tmp_path, names):
    folder = tmp_path / "run [2]"
    folder.mkdir()
    for name in names:
        np.save(folder / f"{name}.npy", BYTES)
    for source in (folder, folder / "*.npy"):
        assert [file.stem for file in Frames(source).files] == names


def test_previews_beside_the_frames_are_left_out_with_a_word(tmp_path):
    np.save(tmp_path / "a.npy", CUBE)
    Image.fromarray(BYTES).save(tmp_path / "preview.jpg")
    with pytest.warns(FileWarning, match=".jpg files are left out"):
        assert len(Frames(tmp_path)) == 3


@pytest.mark.parametrize(
    "footer",
    [
        "\nExposure [ms];0,079\nEnd of data",
        "Mean;" + ";".join("5" * 17),
        "\nTotal;" + ";".join("5" * 16),
        "\n17;12",
        "".join(f"Setting {k};{k};on\n" for k in range(40)),
    ],
    ids=["settings", "means", "totals", "size", "longer than the grid"],
)
def test_a_footer_is_no_part_of_the_grid(tmp_path, footer):
    (tmp_path / "a.csv").write_text("Spots\n" + grids(CUBE[:1], ";") + footer)
    np.testing.assert_array_equal(list(Frames(tmp_path / "a.csv")), CUBE[:1])


def test_titled_grids_are_frames(tmp_path):
    (tmp_path / "a.txt").write_text("".join(f"Frame {k}\n{grids([frame], ' ')}" for k, frame in enumerate(CUBE)))
    np.testing.assert_array_equal(list(Frames(tmp_path / "a.txt")), CUBE)


@pytest.mark.filterwarnings("ignore:.*is taken for")
@pytest.mark.parametrize("count", [2, 5, 48, 60, 200])
@pytest.mark.parametrize("last", [False, True])
def test_the_spots_show_which_axis_counts_frames(tmp_path, count, last):
    cube = spots(count)
    stored = np.moveaxis(cube, 0, -1) if last else cube
    io.savemat(tmp_path / "a.mat", {"a": stored})
    np.testing.assert_array_equal(list(Frames(tmp_path / "a.mat")), cube)
    hdf5(tmp_path / "a.h5", stored)
    words = "" if not last or count <= 48 else ":run/data,yxt"
    np.testing.assert_array_equal(list(Frames(f"{tmp_path / 'a.h5'}{words}")), cube)


def test_a_word_that_means_nothing_is_refused(tmp_path):
    Image.fromarray(BYTES).save(tmp_path / "a.png")
    with pytest.raises(InputError, match=":gren"):
        list(Frames(f"{tmp_path / 'a.png'}:gren"))


def test_an_arrays_name_comes_before_a_known_word(tmp_path):
    np.savez(tmp_path / "a.npz", red=CUBE[0], all=CUBE[1])
    np.testing.assert_array_equal(list(Frames(f"{tmp_path / 'a.npz'}:all")), CUBE[1:2])


@pytest.mark.parametrize("fortran", [False, True])
def test_an_array_that_python_2_saved_is_read_without_numpys_advice(tmp_path, recwarn, fortran):
    header = f"{{'descr': '<u2', 'fortran_order': {fortran}, 'shape': (8L, 8L), }}".ljust(117) + "\n"
    image = np.arange(64, dtype="<u2").reshape(8, 8)
    (tmp_path / "old.npy").write_bytes(b"\x93NUMPY\x01\x00\x76\x00" + header.encode() + image.tobytes("CF"[fortran]))
    np.testing.assert_array_equal(next(iter(Frames(tmp_path / "old.npy"))), image)
    assert not recwarn
