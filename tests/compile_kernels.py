"""Fills numba's cache with the kernels that most tests use."""

import os
import tempfile

import support
from lecao.hil import Controller
from lecao.hil.services.closed_loop import close_loop
from lecao.wfs import Estimator

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["LECAO_CACHE"]:
        camera = {"wavelength_m": 850e-9, "pixels_per_lambda_over_d": 2, "defocus_m": 1e-7}
        for changes in ({"camera": camera}, {"source.kind": "unknown"}):
            bench = support.bench(4, changes)
            estimator, exposure = Estimator(bench), support.simulator(bench).step()
            estimator.prepare(mirror=True)
            estimator.update(exposure.frame, exposure.camera)
        bench = support.bench(4)
        close_loop(support.simulator(bench, independent=False), Estimator(bench, threads=2), Controller(bench), 20)
