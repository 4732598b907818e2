"""Calls the queue's HTTP API.

Requests go as plain HTTP, on kept connections, to a forwarder in the Go program. That checks the pool's
certificate, finds the leader, repeats a request without its taking effect twice, keeps to Retry-After, uses proxies
and renews a login, all with the code that the commands use.
"""

from __future__ import annotations

import http.client
import json
import os
import socket
import threading
import weakref
from collections.abc import Callable, Mapping, Sequence
from http import HTTPStatus
from typing import Any
from urllib.parse import urlencode

from . import _command
from ._errors import Error, InputError, PoolError, Unreachable
from ._helper import Helper

MAX_IDLE_CONNECTIONS = 32
REFUSALS: dict[int, type[Error]] = {
    HTTPStatus.BAD_REQUEST: InputError,
    HTTPStatus.NOT_FOUND: InputError,
    HTTPStatus.REQUEST_ENTITY_TOO_LARGE: InputError,
    HTTPStatus.SERVICE_UNAVAILABLE: Unreachable,
}

_clients: weakref.WeakSet[Client] = weakref.WeakSet()


def _replace_inherited_locks() -> None:
    """Free the locks that other threads held at a fork, since the child has no such threads."""
    for client in list(_clients):
        client.lock = threading.Lock()


os.register_at_fork(after_in_child=_replace_inherited_locks)


class Connection(http.client.HTTPConnection):
    """A connection to one forwarder."""

    def __init__(self, forwarder: Helper) -> None:
        super().__init__("forwarder")
        self.forwarder = forwarder
        self.sock = forwarder.connect()
        self.auto_open = 0  # it has no address to dial

    def __del__(self) -> None:
        self.close()


class Client:
    """The way to one pool. Any number of threads may use it, and so may a forked child."""

    def __init__(self, token: str | None, private_pool: Helper | None = None) -> None:
        self.private_pool = private_pool
        self.lock = threading.Lock()  # guards the next three
        self._closed = False
        self._idle: list[Connection] = []
        self._forwarder = Helper(["forward"] if token is None else ["forward", f"--token={token}"])
        self.token = self._forwarder.token
        _clients.add(self)

    def close(self) -> None:
        with self.lock:
            self._closed = True
            self._idle.clear()
        try:
            self._forwarder.stop()
        finally:
            if self.private_pool:
                self.private_pool.stop()

    def get(self, path: str, query: Mapping[str, object] | None = None, timeout: float | None = None) -> Any:
        return json.loads(self.request("GET", f"{path}?{urlencode(query)}" if query else path, timeout=timeout))

    def post(self, path: str, body: Mapping[str, object]) -> Any:
        return json.loads(self.request("POST", path, json.dumps(body).encode()))

    def delete(self, path: str) -> Any:
        return json.loads(self.request("DELETE", path))

    def request(self, method: str, path: str, body: bytes | None = None, timeout: float | None = None) -> bytes:
        """Return the body of the queue's answer, or raise TimeoutError after `timeout` seconds without one."""
        connection = None
        try:
            connection = self._take_connection()
            connection.sock.settimeout(timeout)
            connection.request(method, path, body, {"Content-Type": "application/json"} if body else {})
            response = connection.getresponse()
            answer = response.read()
        except BaseException as error:
            if connection:
                connection.close()  # the forwarder then abandons the request
            if isinstance(error, socket.timeout) and timeout is not None:
                raise TimeoutError("the queue has not answered in time") from None
            if isinstance(error, (ConnectionError, http.client.HTTPException)):
                raise Unreachable(f"the gaggle process that calls the queue has ended: {error}") from None
            raise
        self._keep_connection(connection)
        if response.status != HTTPStatus.OK:
            raise refusal(response.status, answer)
        return answer

    def run(
        self, arguments: Sequence[str], stdin: bytes = b"", reword: Callable[[str], str] = str, quiet: bool = False
    ) -> bytes:
        """Run a command on this pool. Those that read or write the caller's files are better left to the program."""
        with self.lock:
            self._check_open()
        return _command.run([f"--token={self.token}", *arguments], stdin, reword, quiet)

    def _check_open(self) -> None:
        if self._closed:
            raise PoolError("this Pool has been closed")
        if self.private_pool and self.private_pool.ended:
            raise PoolError(f"the local pool has stopped\n{self.private_pool.last_messages()}".rstrip())

    def _take_connection(self) -> Connection:
        with self.lock:
            self._check_open()
            if self._forwarder.inherited or self._forwarder.ended:
                self._idle.clear()
                self._forwarder = Helper(["forward", f"--token={self.token}"])
            if self._idle:
                return self._idle.pop()
            return Connection(self._forwarder)

    def _keep_connection(self, connection: Connection) -> None:
        with self.lock:
            usable = connection.sock is not None and connection.forwarder is self._forwarder
            if usable and not self._closed and len(self._idle) < MAX_IDLE_CONNECTIONS:
                self._idle.append(connection)
                return
        connection.close()


def refusal(status: int, answer: bytes) -> Error:
    try:
        message = json.loads(answer)["error"]
    except ValueError:
        message = answer.decode(errors="replace").strip()
    return REFUSALS.get(status, PoolError)(message)
