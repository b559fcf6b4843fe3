"""Mosaics, long series and the files of a restoration."""

import json
import tracemalloc

import numpy as np
import pytest
from astropy import wcs
from astropy.io import fits

from lecao import offline
from lecao.wfs import InputError, restore
from lecao.wfs.schemes.reading import SchemeFrames
from restoring import REAL, object_error, trial, with_tables

QUICK = {"solver.restarts": 0, "modes.count": 27}


def restored(scheme, cubes=None, **options):
    return offline.restore(scheme, cubes, workers=0, quiet=True, **options)


def test_a_mosaic_has_no_seams_and_notices_a_patch_that_is_wrong():
    made = trial("pd", field_widths=76, last_zernike=21)
    scheme = made.scheme.changed(QUICK | {"solver.patch_px": 96})
    mosaic, whole = restored(scheme, made.cubes), restore(scheme, made.cubes)
    difference = (mosaic.objects[0] - whole.objects[0])[8:-8, 8:-8]
    assert len(mosaic.patches) == 4 and mosaic.warnings == [] and mosaic.residuals[1].shape == (1, 152, 152)
    assert max(difference.std(axis=axis).max() for axis in (0, 1)) < 0.2 * mosaic.objects[0].std()
    cubes = [made.cubes[0], made.cubes[1].copy()]
    cubes[1][:, :56, :56] = cubes[1][:, 55::-1, :56]
    spoiled = restored(scheme, cubes).warnings
    assert spoiled[0].startswith("in 1 of 4 patches") and "the worst begins at x = 0, y = 0" in spoiled[-1]


def test_a_planet_in_a_mosaic_of_mostly_empty_sky():
    made, random = trial("pd", scene="planet", **REAL), np.random.default_rng(0)
    cubes = [random.normal(0, 3, (1, 96, 210)).astype(np.float32) for _ in made.cubes]
    for wide, cube in zip(cubes, made.cubes, strict=True):
        wide[..., :96] = cube - np.median(cube[..., -2:]) * np.linspace(0, 1, 96) ** 8
        wide[..., 114:] = 0
    result = restored(made.scheme.changed({"solver.patch_px": 96, "solver.restarts": 0}), cubes)
    assert len(result.patches) == 3 and object_error(made, result.objects[0][:, :96]) < 0.6
    assert np.abs(result.objects[0][:, 120:]).max() < 3e-3 * result.objects[0].max()


def test_headers_warnings_and_residuals_in_the_files(tmp_path):
    made = trial("pd", **REAL)
    cards = {"OBJECT": "quiet Sun", "BUNIT": "DN", "CTYPE1": "HPLN-TAN", "CTYPE2": "HPLT-TAN", "CTYPE3": "TIME"}
    header = fits.Header(cards | {"CRPIX1": 40.0, "CRPIX2": 50.0, "CDELT1": 1e-5, "CDELT2": 1e-5, "DATAMAX": 1.0})
    header.add_history("flat-fielded")
    fits.writeto(tmp_path / "a.fits", made.cubes[0].astype(np.uint16), header, checksum=True)
    fits.writeto(tmp_path / "b.fits", made.cubes[1][..., ::-1])
    cut = {"center_px": [50.5, 44.5], "size_px": 64}
    scheme = with_tables(made.scheme, {"file": tmp_path / "a.fits", **cut}, {"file": tmp_path / "b.fits", **cut})
    result = restored(scheme.changed(QUICK), out=tmp_path / "out")
    image, written = fits.getdata(tmp_path / "out/object0.fits", header=True)
    np.testing.assert_array_equal(image, result.objects[0])
    assert (written["OBJECT"], written["BUNIT"], str(written["HISTORY"])) == ("quiet Sun", "DN", "flat-fielded")
    assert not {"BZERO", "CHECKSUM", "DATAMAX", "CTYPE3"} & set(written)
    places = [
        wcs.WCS(own, naxis=2, fix=False).wcs_pix2world([pixel], 0)
        for own, pixel in ((header, [50.5, 44.5]), (written, [31.5, 31.5]))
    ]
    np.testing.assert_allclose(*places, atol=1e-9)
    assert "does not fit" in result.summary["warnings"][0] and "does not fit" in result.plot().get_suptitle()
    for name in ("object0", "wavefronts", "psfs", "residuals0", "residuals1"):
        assert fits.getval(tmp_path / f"out/{name}.fits", "WARN1") == result.warnings[0]
    np.testing.assert_array_equal(fits.getdata(tmp_path / "out/residuals1.fits"), result.residuals[1])


def test_a_long_series_resumes_and_outlives_a_bad_burst(tmp_path):
    made = trial("pds", frames=6, field_widths=32, last_zernike=21)
    scheme, out = made.scheme.changed(QUICK | {"solver.burst_frames": 2}), tmp_path / "out"
    cubes = [cube.copy() for cube in made.cubes]
    cubes[1][2:4] = 0
    first = restored(scheme, cubes, out=out)
    assert (first.summary["computed"], first.summary["failed"]) == (2, [1]) and "blank" in first.warnings[-1]
    assert np.isnan(first.objects[0]).all(axis=(1, 2)).tolist() == [False, True, False]
    del first
    (out / "burst0002/psfs.fits").unlink()
    second = restored(scheme, made.cubes, out=out)
    assert (second.summary["computed"], second.warnings) == (2, [])
    alone = restore(scheme, [cube[4:] for cube in made.cubes])
    np.testing.assert_allclose(fits.getdata(out / "object0.fits")[2], alone.objects[0], rtol=2e-3)
    assert json.loads((out / "burst0002/burst.json").read_text(encoding="utf-8"))["first_frame"] == 4
    assert second.save(tmp_path / "copy")[0].read_bytes() == (out / "object0.fits").read_bytes()
    del second
    assert restored(scheme, made.cubes, out=tmp_path / "copy").summary["computed"] == 0
    with pytest.raises(InputError, match=r"3 bursts; `lecao\.offline\.restore`"):
        restore(scheme, made.cubes)


def test_a_series_too_long_for_one_burst_is_cut_and_read_in_parts(tmp_path):
    frames = np.random.default_rng(0).poisson(100, (5230, 32, 32)).astype(np.float32)
    fits.writeto(tmp_path / "long.fits", frames)
    reader = SchemeFrames(
        with_tables(trial("mfbd", frames=1, field_widths=32).scheme, {"file": tmp_path / "long.fits"})
    )
    assert [len(burst) for burst in reader.bursts] == [100] * 51 + [130]
    tracemalloc.start()
    (series,) = reader.series(40)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.15 * frames.nbytes and np.array_equal(series.frames, frames[4000:4100])
