"""Admits the one client key. CURVE alone admits any client that knows the server's public key."""

import hmac
import threading

import zmq
from zmq.utils import z85

_DOOR = "inproc://zeromq.zap.01"


class Doorman:
    """Answers ZeroMQ's authentication protocol (RFC 27). pyzmq's own needs an event loop that Windows lacks."""

    def __init__(self, context: "zmq.Context[zmq.Socket[bytes]]", client_key: bytes) -> None:
        self._context, self._key, self._door = context, z85.decode(client_key), context.socket(zmq.REP)
        self._door.bind(_DOOR)
        self._thread = threading.Thread(target=self._answer, name="lecao doorman", daemon=True)
        self._thread.start()

    def _answer(self) -> None:
        with self._door:
            while len(request := self._door.recv_multipart()) > 1:
                version, number, _, _, _, mechanism, *credentials = request
                known = mechanism == b"CURVE" and hmac.compare_digest(b"".join(credentials), self._key)
                self._door.send_multipart([version, number, b"200" if known else b"400", b"", b"", b""])

    def stop(self) -> None:
        """Call when the context's other sockets are closed."""
        with self._context.socket(zmq.REQ) as own:
            own.connect(_DOOR)
            own.send(b"")
            self._thread.join()
