"""The outside world: ZeroMQ, recordings, drivers and other frameworks.

May import: `wfs`.
"""

from typing import TYPE_CHECKING, Any

from .drivers.interface import CameraDriver, CameraFrame, MirrorDriver, MirrorFacts
from .frameworks.oopao_sensor import OopaoSensor
from .recordings.telemetry import Recording
from .zeromq.client import Client
from .zeromq.network import Network, Publisher, Subscriber
from .zeromq.protocol import Kind, LoopState, Message

if TYPE_CHECKING:
    from .frameworks.hcipy_estimator import HcipyEstimator

__all__ = [
    "CameraDriver",
    "CameraFrame",
    "Client",
    "HcipyEstimator",
    "Kind",
    "LoopState",
    "Message",
    "MirrorDriver",
    "MirrorFacts",
    "Network",
    "OopaoSensor",
    "Publisher",
    "Recording",
    "Subscriber",
]


def __getattr__(name: str) -> Any:
    # hcipy takes seconds to import, which a real-time process should not wait for.
    if name == "HcipyEstimator":
        from .frameworks.hcipy_estimator import HcipyEstimator

        return HcipyEstimator
    if name == "PyrtcSlopes":  # it needs pyRTC, so a star cannot import it
        from .frameworks.pyrtc_slopes import PyrtcSlopes

        return PyrtcSlopes
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
