"""lecao as the `slopes` component of a system that pyRTC's manager runs."""

from collections.abc import Mapping
from typing import Any

from ...wfs import Bench, InputError
from ...wfs.extras import require
from .pyrtc_bridge import PyrtcBridge

_Component: Any = require("pyrtc.component", "pyrtc").Component


class PyrtcSlopes(_Component):  # type: ignore[misc]
    """The manager removes streams that are not as it expects before it builds its components, so this is one of them.

    Its section `conf` has `bench_file`, and may have `method` and `effort` as for an `Estimator`.
    """

    EXTRA_CONFIG_KEYS = ("bench_file", "method", "effort", "signal_size")
    _bridge: PyrtcBridge | None = None

    def __init__(self, conf: Mapping[str, Any]) -> None:
        if "bench_file" not in conf:
            raise InputError("the section of PyrtcSlopes needs bench_file")
        super().__init__({**conf, "functions": ["compute_signal"]})
        self._bridge = PyrtcBridge(
            Bench.load(conf["bench_file"]),
            conf.get("method", "lec"),
            conf.get("effort", "realtime"),
            self.input_stream_name("wfs"),
            self.output_stream_name("signal"),
            self.stream_aliases("input").get("wfs_raw"),
        )

    def compute_signal(self) -> None:
        """Handle the next frame; pyRTC's worker calls it in a loop."""
        if self._bridge:
            self._bridge.step()

    def close(self, *arguments: Any, **options: Any) -> None:
        """End the worker, and then let go of the streams."""
        super().close(*arguments, **options)
        bridge, self._bridge = self._bridge, None
        if bridge:
            bridge.close()
