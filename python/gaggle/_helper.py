"""Keeps a `gaggle helper` process, which ends with this one. cmd/gaggle/internal/helper describes the protocol."""

from __future__ import annotations

import contextlib
import os
import socket
import subprocess
import tempfile
import weakref
from collections.abc import Sequence

from . import _command

# A pool gives its pilots 10 s to leave.
STOP_SECONDS = 60
MESSAGE_BYTES = 16384

_sockets: weakref.WeakSet[socket.socket] = weakref.WeakSet()


def _close_inherited_sockets() -> None:
    """Keep a forked child, which may outlive its parent, from holding the parent's helpers alive."""
    for inherited in list(_sockets):
        inherited.close()


os.register_at_fork(after_in_child=_close_inherited_sockets)


class Helper:
    """A running helper. `token` is the path of the token file that it uses."""

    def __init__(self, arguments: Sequence[str]) -> None:
        self._owner = os.getpid()
        with contextlib.ExitStack() as undo:
            self._messages = undo.enter_context(tempfile.TemporaryFile())
            self._socket, theirs = socket.socketpair()
            undo.enter_context(self._socket)
            _sockets.add(self._socket)
            with theirs:
                # The program may have set a default timeout, which also makes a socket non-blocking.
                self._socket.settimeout(None)
                command = ["helper", *arguments]
                self._process = _command.start(command, theirs.fileno(), subprocess.DEVNULL, self._messages)
            resources = undo.pop_all()
        # This also runs when the helper is garbage, and when the interpreter exits.
        self.stop = weakref.finalize(self, _stop, self._owner, self._socket, self._process, resources)
        try:
            self.token = self._await_token()
        except BaseException:
            self.stop()
            raise

    def _await_token(self) -> str:
        greeting = b""
        while not greeting.endswith(b"\0"):
            part = self._socket.recv(4096)
            if not part:
                raise _command.failure(self._process.wait(), self.last_messages())
            greeting += part
        return os.fsdecode(greeting[:-1])

    @property
    def inherited(self) -> bool:
        """Whether it belongs to the process from which this one was forked."""
        return self._owner != os.getpid()

    @property
    def ended(self) -> bool:
        return not self.inherited and self._process.poll() is not None

    def last_messages(self) -> str:
        descriptor = self._messages.fileno()
        start = max(0, os.fstat(descriptor).st_size - MESSAGE_BYTES)
        return os.pread(descriptor, MESSAGE_BYTES, start).decode(errors="replace")

    def connect(self) -> socket.socket:
        """Open a connection to the helper's HTTP server."""
        ours, theirs = socket.socketpair()
        with theirs:
            try:
                socket.send_fds(self._socket, [b"c"], [theirs.fileno()])
            except BaseException:
                ours.close()
                raise
        return ours


def _stop(owner: int, link: socket.socket, process: subprocess.Popen[bytes], resources: contextlib.ExitStack) -> None:
    with resources:
        if owner != os.getpid():
            return
        with contextlib.suppress(OSError):  # the helper may have gone first
            link.shutdown(socket.SHUT_WR)
        try:
            process.wait(STOP_SECONDS)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
