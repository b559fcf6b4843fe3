"""The live view. It is one more subscriber, so the loop never waits for it."""

import base64
import io
import json
import math
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from PIL import Image
from scipy import spatial

from ...adapters import Client, Kind, Message, Network, Subscriber
from ...adapters.zeromq.network import Endpoints
from ...adapters.zeromq.requests import Request
from ...wfs import Bench, Estimator, InputError, ModeSet
from ...wfs.arrays import Floats, Ints
from ...wfs.bench.limits import Limits
from ...wfs.bench.mirror import actuator_count, spacing
from ...wfs.coordinates import midpoints, square_points
from ...wfs.model.mirror_matrices import ModeFitter, influences_of

_PAGE = Path(__file__).with_name("view.html")
_REFRESH_S = 0.2
_SILENT_S = 1.5
_HISTORY = 150
_LARGEST_PX = 512
_MIRROR_PX, _CELL_PITCHES = 192, 0.71
"""A cell reaches the corners of a square grid's."""
_HEALTH = ("r0_m", "churn_pitches_per_frame", "delay_frames", "fitting_rad2", "delay_rad2", "noise_rad2")
_HEALTH_S = 1.0
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'; connect-src 'self'"


def _picture(image: Floats, signed: bool, unit: str, least: float = 0.0) -> dict[str, str]:
    step = -(-max(image.shape) // _LARGEST_PX)
    image = np.where(np.isfinite(image), image, np.nan)[::step, ::step]
    top = max(float(np.quantile(np.abs(np.nan_to_num(image)), 0.9995)), least, 1e-12)
    shades = 0.5 + image / top / 2 if signed else np.sqrt(image.clip(0) / top)
    file = io.BytesIO()
    Image.fromarray(colormaps["RdBu_r" if signed else "magma"](shades, bytes=True)).save(file, "png", compress_level=1)
    source = "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
    return {"source": source, "scale": f"{'±' if signed else '0 to '}{top:,.0f} {unit}"}


def _actuator_cells(bench: Bench) -> Ints:
    """[y, x]: the nearest actuator, or −1 where there is none. Without a layout they are drawn row by row."""
    assert bench.dm
    if not (bench.dm.has_layout or bench.calibration.mirror):
        cells = np.arange(math.ceil(actuator_count(bench) ** 0.5) ** 2)
        return np.where(cells < actuator_count(bench), cells, -1).reshape(math.isqrt(len(cells)), -1)
    influences = influences_of(bench)
    shown = np.flatnonzero((influences.gains != 0) | bench.dm.has_layout | bool(len(influences.images)))
    positions = influences.positions[shown]
    pitch = spacing(positions)
    points = square_points(midpoints(_MIRROR_PX, 2 * np.abs(positions).max() + pitch))
    distances, nearest = spatial.KDTree(positions).query(points)
    return np.where(distances < _CELL_PITCHES * pitch, shown[nearest], -1).reshape(_MIRROR_PX, -1)


class Watcher:
    """Samples the newest messages a few times a second, and fits the frame again to show what the model misses."""

    def __init__(self, bench: Bench, network: Network, endpoints: Endpoints) -> None:
        streams = (endpoints.frames, endpoints.modes, endpoints.commands, endpoints.truth)
        self._subscribers = {
            kind: Subscriber(network, endpoint, kind) for kind, endpoint in zip(Kind, streams, strict=True)
        }
        self._bench, self._estimator = bench, Estimator(bench)
        grid = ModeFitter(ModeSet(bench))
        self._lit, self._weights, self._to_rms = grid.lit, grid.weights, grid.to_rms
        self._shapes = grid.shapes.astype(np.float32)
        self._heard: dict[Kind, tuple[float, Message]] = {}
        self._history: deque[tuple[float | None, float | None]] = deque(maxlen=_HISTORY)
        self._cells = _actuator_cells(bench) if bench.dm else None
        self.asked_at = 0.0
        self.health: Request = {}
        """The latest from the controller and the sensor; another thread keeps it fresh."""
        self.state = b"{}"

    def _newest(self) -> list[Message | None]:
        now = time.perf_counter()
        for kind, subscriber in self._subscribers.items():
            if message := subscriber.receive(0):
                self._heard[kind] = now, message
        fresh = {kind: message for kind, (heard_at, message) in self._heard.items() if now - heard_at < _SILENT_S}
        return [fresh.get(kind) for kind in Kind]

    def refresh(self) -> None:
        """Make the page's state from the newest messages."""
        frame, modes, command, truth = self._newest()
        state: dict[str, Any] = {"loop": "no signal", "message": "", "pictures": {}, "spectrum_nm": []}
        pictures = state["pictures"]
        if modes and modes.data.size == len(self._shapes) and np.isfinite(modes.data).all():
            state |= {
                "loop": "no controller",
                "message": modes.text,
                "estimate_us": _number(modes.compute_s * 1e6),
                "misfit": _number(modes.misfit),
            }
            if modes.valid:
                opd = modes.data @ self._shapes
                opd -= self._weights @ opd
                variance = float(self._weights @ opd**2)
                image = np.full(self._lit.shape, np.nan)
                image[self._lit] = opd * 1e9
                pictures["wavefront"] = _picture(image, True, "nm", 1)
                strehl = np.exp(-variance * (2 * np.pi / self._bench.sh.wavelength_m) ** 2)
                state |= {
                    "rms_nm": _number(variance**0.5 * 1e9),
                    "strehl": _number(strehl),
                    "strehl_kind": "of the sensed modes",
                }
                state["spectrum_nm"] = (np.abs(modes.data.astype(float)) * self._to_rms * 1e9).round(2).tolist()
        if truth and truth.data.size == 2:
            state |= {"strehl": _number(truth.data[1]), "strehl_kind": "true, from the simulator"}
        if command:
            state |= {"loop": command.state.name.lower(), "message": command.text or state["message"]}
            if command.frame_time_ns:
                state["latency_us"] = _number((command.sent_time_ns - command.frame_time_ns) / 1e3)
            if self._cells is not None and command.data.size == Limits.values_in(self._bench):
                pictures["mirror"] = _picture(np.append(command.data, np.nan)[self._cells] * 1e9, True, "nm", 1)
        if frame and frame.data.size:
            state["frame"] = frame.frame
            if time.perf_counter() - self.asked_at < 2 * _SILENT_S:
                pictures |= self._frame_pictures(frame)
        if command and (health := self.health):
            state["health"] = {name: _number(health[name]) for name in _HEALTH if name in health}
            if wind := health.get("wind_pitches_per_frame"):
                state["health"] |= {"wind": math.hypot(*wind), "wind_deg": math.degrees(math.atan2(wind[1], wind[0]))}
        self._history.append((state.get("strehl"), state.get("latency_us")))
        self.state = json.dumps(state | {"history": list(self._history)}).encode()

    def _frame_pictures(self, frame: Message) -> dict[str, dict[str, str]]:
        images = {"spots": frame.data, "camera": frame.camera}
        pictures = {
            name: _picture(image - np.nanquantile(image, 0.1), False, "counts")
            for name, image in images.items()
            if image is not None
        }
        with suppress(InputError):
            if self._estimator.update(frame.data).valid:
                data, model = self._estimator.explain()
                pictures["residual"] = _picture(data - model, True, "e⁻")
        return pictures


def _number(value: object) -> float | None:
    return float(value) if isinstance(value, float | int | np.floating) and np.isfinite(value) else None


def _ask_for_health(watcher: Watcher, network: Network, endpoints: Endpoints, stop: threading.Event) -> None:
    """Only while someone looks. A controller that is not ours may never answer."""
    with Client(endpoints.control, endpoints.sensor, network.keys, network.insecure, _HEALTH_S) as client:
        while not stop.wait(_HEALTH_S):
            try:
                watcher.health = client.health() if time.perf_counter() - watcher.asked_at < 2 * _SILENT_S else {}
            except (TimeoutError, InputError):
                watcher.health = {}


def _handler(watcher: Watcher) -> type[BaseHTTPRequestHandler]:
    page = _PAGE.read_bytes()

    class Handler(BaseHTTPRequestHandler):
        timeout = 5

        def do_GET(self) -> None:
            # Another site can point its own name at loopback; its requests then carry that name.
            if self.headers.get("Host", "").partition(":")[0] not in ("127.0.0.1", "localhost"):
                self.send_error(HTTPStatus.FORBIDDEN)
                return
            watcher.asked_at = time.perf_counter()
            pages = {
                "/": ("text/html; charset=utf-8", page),
                "/state": ("application/json", watcher.state),
            }
            if self.path not in pages:
                self.send_error(HTTPStatus.NOT_FOUND)
                return
            kind, body = pages[self.path]
            self.send_response(HTTPStatus.OK)
            for name, value in {
                "Content-Type": kind,
                "Content-Length": str(len(body)),
                "Cache-Control": "no-store",
                "Content-Security-Policy": _POLICY,
            }.items():
                self.send_header(name, value)
            self.end_headers()
            with suppress(ConnectionError):
                self.wfile.write(body)

        def log_message(self, *details: Any) -> None:
            pass

    return Handler


class _Server(ThreadingHTTPServer):
    allow_reuse_address = sys.platform != "win32"  # there it would let two servers share the port


def serve_view(
    bench: Bench,
    network: Network,
    endpoints: Endpoints,
    port: int,
    stop: threading.Event,
    ready: Callable[[str], None],
    check: Callable[[], None] = lambda: None,
) -> None:
    """Serve the page on loopback until `stop` is set. `ready` gets its address."""
    if hasattr(os, "nice"):
        os.nice(15)
    watcher = Watcher(bench, network, endpoints)
    try:
        server = _Server(("127.0.0.1", port), _handler(watcher))
    except OSError as error:
        raise InputError(f"cannot serve on port {port}: {error.strerror}; choose another with --port") from error
    with server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        threading.Thread(target=_ask_for_health, args=(watcher, network, endpoints, stop), daemon=True).start()
        try:
            ready(f"http://127.0.0.1:{server.server_port}/")
            while not stop.wait(_REFRESH_S):
                check()
                watcher.refresh()
        finally:
            server.shutdown()
