"""The kinds of wire that an emulator can sit on."""

import os
import socket
import struct
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path

from .base import Emulator

HAS_PTY = hasattr(os, "openpty")


class Port(ABC):
    name: str  # as a bench file writes it

    @abstractmethod
    def handles(self) -> list[int]:
        """Return what to wait on for incoming bytes."""

    @abstractmethod
    def serve(self, emulator: Emulator) -> None:
        """Pass on what has come in, and what is due to go out."""

    @abstractmethod
    def close(self) -> None: ...


class Wire(Port):
    """A port with one program at its other end."""

    def serve(self, emulator: Emulator) -> None:
        received = self.read()
        if emulator.baud and not self.is_at(emulator.baud):
            received = b""  # It is noise to the instrument.
        try:
            answer = emulator.exchange(received)
        except (ValueError, ArithmeticError, struct.error):
            return  # A real instrument ignores a malformed command too.
        if answer:
            self.write(answer)

    def is_at(self, baud: int) -> bool:
        return True

    @abstractmethod
    def read(self) -> bytes: ...

    @abstractmethod
    def write(self, data: bytes) -> None:
        """Send without blocking. As on a real wire, what nobody takes is lost."""


class Pty(Wire):
    """Reached through a link that goes when it does, so an old bench file cannot point at someone's terminal."""

    def __init__(self, link: Path, pattern: str = "{}") -> None:
        import tty  # POSIX only

        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        os.set_blocking(self._master, False)
        link.unlink(missing_ok=True)
        link.symlink_to(os.ttyname(self._slave))
        self._link, self.name = link, pattern.format(link)

    def is_at(self, baud: int) -> bool:
        import termios  # POSIX only

        return bool(termios.tcgetattr(self._slave)[5] == getattr(termios, f"B{baud}"))

    def handles(self) -> list[int]:
        return [self._master]

    def read(self) -> bytes:
        with suppress(OSError):
            return os.read(self._master, 4096)
        return b""

    def write(self, data: bytes) -> None:
        with suppress(OSError):
            os.write(self._master, data)

    def close(self) -> None:
        self._link.unlink(missing_ok=True)
        os.close(self._master)
        os.close(self._slave)


class Loopback(Wire):
    """Serves one client at a time. A new one takes over."""

    def __init__(self, pattern: str) -> None:
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.setblocking(False)
        self._client: socket.socket | None = None
        self.name = pattern.format(self._listener.getsockname()[1])

    def handles(self) -> list[int]:
        return [each.fileno() for each in (self._listener, self._client) if each]

    def read(self) -> bytes:
        with suppress(OSError):
            client = self._listener.accept()[0]
            self._hang_up()
            client.setblocking(False)
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._client = client
        try:
            if self._client and (data := self._client.recv(4096)):
                return data
        except BlockingIOError:
            return b""
        except OSError:
            pass
        self._hang_up()
        return b""

    def write(self, data: bytes) -> None:
        if self._client:
            with suppress(OSError):
                self._client.send(data)

    def close(self) -> None:
        self._hang_up()
        self._listener.close()

    def _hang_up(self) -> None:
        if self._client:
            self._client.close()
            self._client = None


class Switchboard(Port):
    """Serves many clients at once, each with a conversation of its own."""

    def __init__(self) -> None:
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.setblocking(False)
        self._clients: dict[socket.socket, Emulator] = {}
        self.name = f"127.0.0.1:{self._listener.getsockname()[1]}"

    def handles(self) -> list[int]:
        return [each.fileno() for each in (self._listener, *self._clients)]

    def serve(self, emulator: Emulator) -> None:
        with suppress(OSError):
            client = self._listener.accept()[0]
            client.setblocking(False)
            self._clients[client] = emulator.for_client()
        for client, conversation in list(self._clients.items()):
            try:
                client.send(conversation.exchange(self._received(client)))
            except OSError:
                del self._clients[client]
                client.close()

    def close(self) -> None:
        for each in (self._listener, *self._clients):
            each.close()

    @staticmethod
    def _received(client: socket.socket) -> bytes:
        try:
            if data := client.recv(4096):
                return data
        except BlockingIOError:
            return b""
        raise ConnectionResetError
