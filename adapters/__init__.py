"""The outside world: ZeroMQ, recordings, drivers and other frameworks."""

from typing import TYPE_CHECKING, Any

from .client import Client
from .drivers import CameraDriver, MirrorDriver
from .network import Network, Publisher, Subscriber
from .protocol import Kind, LoopState, Message
from .telemetry import Recording

if TYPE_CHECKING:
    from .hcipy_estimator import HcipyEstimator

__all__ = [
    "CameraDriver",
    "Client",
    "HcipyEstimator",
    "Kind",
    "LoopState",
    "Message",
    "MirrorDriver",
    "Network",
    "Publisher",
    "Recording",
    "Subscriber",
]


def __getattr__(name: str) -> Any:
    # hcipy takes seconds to import, which a real-time process should not wait for.
    if name == "HcipyEstimator":
        from .hcipy_estimator import HcipyEstimator

        return HcipyEstimator
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
