"""A direct connection between the driver and one actor.

A Ray call costs milliseconds of processor time, which is more than a piece of a batch can afford; a message
here costs some tens of microseconds. The actor listens on its node's address only until the driver has
connected. Two secrets, which travel by Ray, prove each end to the other before anything is unpickled.
"""

import contextlib
import hmac
import secrets
import socket
import struct
from collections.abc import Callable
from typing import NamedTuple

_LENGTH = struct.Struct("!Q")
_SECRET_BYTES = 32
_GREETING_SECONDS = 5.0
_LISTENING_SECONDS = 120.0
_QUIET_SECONDS = 60
_STALL_SECONDS = 30.0  # without progress within a message, after which the driver takes the actor for lost


class Invitation(NamedTuple):
    host: str
    port: int
    drivers_secret: bytes
    actors_secret: bytes


class Broken(Exception):
    """The other end is gone, or cannot be reached."""


class Line:
    """Carries whole messages."""

    def __init__(self, connection: socket.socket, timeout: float | None) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)  # or a firewall forgets a quiet line
        if hasattr(socket, "TCP_KEEPIDLE"):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, _QUIET_SECONDS)
        connection.settimeout(timeout)
        self._connection = connection

    def fileno(self) -> int:
        return self._connection.fileno()

    def send(self, message: bytes) -> None:
        rest = memoryview(_LENGTH.pack(len(message)) + message)
        try:
            while rest:  # `sendall` would apply the timeout to the whole
                rest = rest[self._connection.send(rest) :]
        except OSError as error:
            raise Broken from error

    def receive(self) -> bytearray:
        try:
            [length] = _LENGTH.unpack(_read(self._connection, _LENGTH.size))
            return _read(self._connection, length)
        except OSError as error:
            raise Broken from error

    def close(self) -> None:
        self._connection.close()


def listen(host: str) -> tuple[Invitation, Callable[[], Line | None]]:
    """The invitation for the driver, and a function that waits for it to connect."""
    server = socket.create_server((host, 0), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    server.settimeout(_LISTENING_SECONDS)
    invitation = Invitation(host, server.getsockname()[1], *(secrets.token_bytes(_SECRET_BYTES) for _ in range(2)))

    def accept() -> Line | None:
        with server, contextlib.suppress(OSError):
            while True:
                connection = server.accept()[0]
                with contextlib.suppress(OSError):
                    _expect(connection, invitation.drivers_secret)
                    connection.sendall(invitation.actors_secret)
                    return Line(connection, None)
                connection.close()
        return None

    return invitation, accept


def dial(invitation: Invitation) -> Line | None:
    """None if the actor cannot be reached, as behind a firewall."""
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        connection = stack.enter_context(socket.create_connection(invitation[:2], _GREETING_SECONDS))
        connection.sendall(invitation.drivers_secret)
        _expect(connection, invitation.actors_secret)
        stack.pop_all()
        return Line(connection, _STALL_SECONDS)
    return None


def _expect(connection: socket.socket, secret: bytes) -> None:
    connection.settimeout(_GREETING_SECONDS)
    if not hmac.compare_digest(_read(connection, len(secret)), secret):
        raise ConnectionRefusedError


def _read(connection: socket.socket, count: int) -> bytearray:
    buffer = bytearray(count)
    rest = memoryview(buffer)
    while rest:
        if not (received := connection.recv_into(rest)):
            raise ConnectionResetError
        rest = rest[received:]
    return buffer
