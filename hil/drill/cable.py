"""A TCP link on loopback whose far end can vanish without a word, as when a machine loses its power."""

import select
import socket
import threading
from contextlib import suppress

_CHUNK_BYTES = 1 << 16
_POLL_S = 0.05


class Cable:
    """Whoever connects to `endpoint` reaches `target`."""

    def __init__(self, target: str) -> None:
        self._server, self._port = socket.create_server(("127.0.0.1", 0)), int(target.rpartition(":")[2])
        self.endpoint = f"tcp://127.0.0.1:{self._server.getsockname()[1]}"
        self._ends: dict[socket.socket, socket.socket] = {}
        self._dead: list[socket.socket] = []
        self._vanish, self._stop = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def vanish(self) -> None:
        """The present connections stay open and carry nothing more. New ones work."""
        self._vanish.set()

    def close(self) -> None:
        """End all connections."""
        self._stop.set()
        self._thread.join()
        for end in (self._server, *self._ends, *self._dead):
            end.close()

    def _run(self) -> None:
        while not self._stop.is_set():
            if self._vanish.is_set():
                self._dead, self._ends = [*self._dead, *self._ends], {}
                self._vanish.clear()
            for end in select.select([self._server, *self._ends], [], [], _POLL_S)[0]:
                if end is self._server:
                    self._join(end.accept()[0])
                elif end in self._ends:
                    self._carry(end)

    def _join(self, near: socket.socket) -> None:
        try:
            far = socket.create_connection(("127.0.0.1", self._port))
        except OSError:
            near.close()
            return
        for end in (near, far):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._ends |= {near: far, far: near}

    def _carry(self, end: socket.socket) -> None:
        with suppress(OSError):
            if data := end.recv(_CHUNK_BYTES):
                self._ends[end].sendall(data)
                return
        self._ends.pop(other := self._ends.pop(end))
        end.close()
        other.close()
