"""The bridge's sockets. Threads of their own read them, so that a slow analysis never holds up the sender."""

import contextlib
import hmac
import ipaddress
import itertools
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Protocol

from oasis_rt._checks import whole
from oasis_rt.hooks import _protocol
from oasis_rt.hooks._protocol import Arm, Frame, Kind, Mark, Message, Refusal, Reply, Start, Stop, Switch
from oasis_rt.loop.backlog import DeliveryDelay

NAP = 0.1  # seconds; no wait is longer, as a signal that lands just before one is not handled until it ends
PATIENCE = 2.0  # seconds for the greeting to come, and for any message to end once it has begun
MOST_CONNECTIONS = 16
INBOX_BYTES = 128 * 2**20
OVERFLOW_BYTES = 128 * 2**20  # beyond that, for a sender that does not wait for its answers


class Recipient(Protocol):
    """What a connection's thread does at once, ahead of the messages in the inbox."""

    def warn(self, message: str) -> None: ...

    def end_trains(self) -> None: ...

    def disarm(self) -> None:
        """Returns once it is done, or raises a `Refusal`."""

    def arming(self) -> Arm: ...

    def mark(self, mark: Mark, age: float) -> None: ...

    def switch(self, switch: Switch) -> None: ...


class Inbox:
    """Holds the messages of the newest sender.

    While it is full they go unanswered, so frames stop coming. They are still read, as a DISARM may follow.
    """

    def __init__(self, end_trains: Callable[[], None]) -> None:
        self._end_trains = end_trains
        self._changed = threading.Condition()
        self._messages: deque[Message] = deque()
        self._bytes = 0
        self._sender = -1
        self.closed = False

    def admit(self, sender: int) -> None:
        """Senders are numbered as they connect, so a greeting that is read late displaces nobody."""
        with self._changed:
            if sender > self._sender:
                self.dismiss(self._sender)
                self._sender = sender

    def dismiss(self, sender: int) -> None:
        with self._changed:
            if sender == self._sender >= 0 and not (self._messages and isinstance(self._messages[-1], Stop)):
                self._append(Stop(lost=True))

    def check(self, sender: int) -> None:
        if sender != self._sender:
            raise Refusal("another sender has connected in its place")

    @property
    def full(self) -> bool:
        return self._bytes > INBOX_BYTES

    def put(self, sender: int, message: Message) -> bool:
        """False for a frame that there is no room for."""
        with self._changed:
            self.check(sender)
            overflow = self._bytes - INBOX_BYTES
            if overflow > OVERFLOW_BYTES and isinstance(message, Frame):
                return False
            if overflow > 2 * OVERFLOW_BYTES:
                raise Refusal("too many messages are unanswered")
            self._append(message)
            return True

    def get(self) -> Message | None:
        """None if nothing came within a short wait."""
        with self._changed:
            if not self._changed.wait_for(lambda: self._messages, NAP):
                return None
            message = self._messages.popleft()
            self._bytes -= _size(message)
            return message

    def _append(self, message: Message) -> None:
        if isinstance(message, Stop):
            self._end_trains()  # under the lock, so that it cannot end a train of the next acquisition
        self._messages.append(message)
        self._bytes += _size(message)
        self._changed.notify_all()


def _size(message: Message) -> int:
    return 2 * _protocol.MOST_TEXT_BYTES + (message.pixels.nbytes if isinstance(message, Frame) else 0)


class Connection:
    def __init__(self, link: socket.socket, number: int, inbox: Inbox, recipient: Recipient) -> None:
        self._link, self._number, self._inbox, self._recipient = link, number, inbox, recipient
        self._unanswered = 0
        self._greeted = self._spoke = False
        self._give_up: float | None = time.monotonic() + PATIENCE  # None between messages
        self._delay = DeliveryDelay()

    def serve(self, token: bytes | None) -> None:
        warn = self._recipient.warn
        try:
            self._link.settimeout(NAP)
            self._link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._greet(token)
            self._read()
        except Refusal as refusal:
            warn(f"A connection was refused: {refusal}.")
            self._part(_protocol.reply(Reply.REFUSED, str(refusal)))
        except TimeoutError:  # no refusal, which is final: it may be this process that stalled
            if self._spoke:
                warn("A connection was closed: a message stopped halfway, or the answers were not read.")
            self._part(_protocol.reply(Reply.GOODBYE))
        except (OSError, EOFError):
            self._part(_protocol.reply(Reply.GOODBYE))
        finally:
            self._inbox.dismiss(self._number)
            self._link.close()

    def _greet(self, token: bytes | None) -> None:
        header = _protocol.read_header(self._receive)
        if header.kind is not Kind.HELLO:
            raise Refusal("the first message must be HELLO")
        offered = _protocol.read_bytes(self._receive, header.length)
        if token is not None and not hmac.compare_digest(offered, token):
            raise Refusal("the token is wrong" if offered else "the server needs a token")
        self._inbox.admit(self._number)
        self._greeted = True
        self._transit(header.clock)

    def _read(self) -> None:
        start: Start | None = None
        message: Message | None = None
        while True:
            self._unanswered += 1
            if message == Arm(False) or isinstance(message, Switch) or not self._inbox.full:
                self._answer()
            self._give_up = None
            header = _protocol.read_header(self._receive)
            message = _protocol.read_message(self._receive, header, start)
            transit = self._transit(header.clock)
            if isinstance(message, Frame):
                message.age += transit
            elif isinstance(message, Start | Stop):
                start = message if isinstance(message, Start) else None
            self._pass_on(message, transit)

    def _pass_on(self, message: Message, transit: float) -> None:
        if message == Arm(False):  # even from a sender that has just been displaced
            self._recipient.disarm()
        elif isinstance(message, Mark):
            self._recipient.mark(message, transit)
        elif isinstance(message, Switch):
            if message.on:
                self._inbox.check(self._number)
            self._recipient.switch(message)
        elif not self._inbox.put(self._number, self._recipient.arming() if message == Arm(True) else message):
            self._recipient.warn("Some frames were lost: the sender went on while the server was full.")

    def _answer(self) -> None:
        count, self._unanswered = self._unanswered, 0
        if count:
            self._link.sendall(count * _protocol.reply(Reply.TAKEN))

    def _transit(self, clock: float) -> float:
        """How much longer a message was on its way than the quickest of this connection."""
        return self._delay.age(clock, time.perf_counter(), awaited=True)

    def _receive(self, buffer: memoryview) -> None:
        while buffer.nbytes:
            if self._inbox.closed:
                raise EOFError
            if self._give_up is not None and time.monotonic() > self._give_up:
                raise TimeoutError
            try:
                count = self._link.recv_into(buffer)
            except TimeoutError:
                if self._greeted:
                    self._inbox.check(self._number)
                if not self._inbox.full:
                    self._answer()
                continue
            if not count:
                raise EOFError
            buffer, self._spoke = buffer[count:], True
            self._give_up = self._give_up or time.monotonic() + PATIENCE

    def _part(self, last_word: bytes) -> None:
        """Closing with bytes unread resets the connection, which may destroy the last word on its way."""
        with contextlib.suppress(OSError):
            self._link.sendall(last_word)
            self._link.shutdown(socket.SHUT_WR)
            give_up = time.monotonic() + NAP
            while self._link.recv(2**16) and time.monotonic() < give_up:
                pass


class Listener:
    def __init__(self, host: str, port: int, token: str | None, recipient: Recipient) -> None:
        address = _address(host)
        if whole("the port", port) > 65535:
            raise ValueError(f"the port must be at most 65535, not {port}")
        self._token = _token(token)
        if self._token is None and not address.is_loopback:
            raise ValueError(f"other computers can reach {host}, so listening there needs a token")
        family = socket.AF_INET if address.version == 4 else socket.AF_INET6
        try:
            self._socket = socket.create_server((str(address), port), family=family)
        except OSError as error:
            raise OSError(f"cannot listen on port {port} of {host}: {error.strerror or error}") from error
        self._socket.settimeout(NAP)
        self.host, self.port = self._socket.getsockname()[:2]
        self.inbox, self._recipient = Inbox(recipient.end_trains), recipient
        self._readers: list[threading.Thread] = []
        self._acceptor = threading.Thread(target=self._accept, name="oasis_rt listener", daemon=True)
        self._acceptor.start()

    def close(self) -> None:
        self.inbox.closed = True
        self._acceptor.join()
        self._socket.close()
        for reader in self._readers:
            reader.join()

    def _accept(self) -> None:
        numbers = itertools.count()
        while not self.inbox.closed:
            try:
                link, _ = self._socket.accept()
            except TimeoutError:
                continue
            except OSError:  # the sender has gone again, or no file handle is left
                time.sleep(NAP)
                continue
            self._readers = [reader for reader in self._readers if reader.is_alive()]
            if len(self._readers) >= MOST_CONNECTIONS:
                link.close()
                continue
            reader = threading.Thread(
                target=Connection(link, next(numbers), self.inbox, self._recipient).serve,
                args=(self._token,),
                name="oasis_rt connection",
                daemon=True,
            )
            reader.start()
            self._readers.append(reader)


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    """A name is never looked up: that can stall on a rig, and its answer can change."""
    try:
        return ipaddress.ip_address("127.0.0.1" if host == "localhost" else str(host))
    except ValueError:
        raise ValueError(f"the host must be an IP address of this computer, not {host!r}") from None


def _token(token: str | None) -> bytes | None:
    if token is None:
        return None
    if not isinstance(token, str):
        raise TypeError("the token must be a text")
    if not 0 < len(token.encode()) <= _protocol.MOST_TEXT_BYTES:
        raise ValueError(f"the token must have 1 to {_protocol.MOST_TEXT_BYTES} bytes")
    return token.encode()
