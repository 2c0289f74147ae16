"""uvicorn's fast HTTP parser, with the guards that it lacks."""

import asyncio
import re
from typing import Any

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from tiltmc_service.documents import write_json
from tiltmc_service.problems import Problem
from tiltmc_service.web.exchange import PROBLEM_JSON

MAX_HEAD_BYTES = 65_536
# Java's HttpClient and `curl --http2` offer this by default, and the parser then drops the request's body.
_HTTP2_OFFER = re.compile(rb"\r\nupgrade: *h2c(?=\r\n|\Z)", re.IGNORECASE)


class GuardedProtocol(HttpToolsProtocol):
    """Bounds the size of a request's head and the time it may take, both of which come before any key is checked."""

    _in_head = True
    _head_bytes = 0
    _head_timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._await_head()

    def connection_lost(self, exc: Exception | None) -> None:
        self._cancel_timer()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if not self._in_head:
            return super().data_received(data)
        head, blank_line, body = data.partition(b"\r\n\r\n")
        self._head_bytes += len(head)
        if self._head_bytes > MAX_HEAD_BYTES:
            return self._refuse(Problem(431, f"the URL and headers are over {MAX_HEAD_BYTES:,} bytes"))
        super().data_received(_HTTP2_OFFER.sub(b"", head) + blank_line + body)
        if self._head_bytes:
            self._await_head()

    def on_headers_complete(self) -> None:
        self._in_head, self._head_bytes = False, 0
        self._cancel_timer()
        super().on_headers_complete()

    def on_message_complete(self) -> None:
        self._in_head = True
        super().on_message_complete()

    def send_400_response(self, msg: str) -> None:
        self._refuse(Problem(400, "not a valid HTTP/1.1 request; this server speaks plain HTTP, without TLS"))

    def _await_head(self) -> None:
        if self._head_timer is None:
            self._head_timer = self.loop.call_later(self.timeout_keep_alive, self.shutdown)

    def _cancel_timer(self) -> None:
        if self._head_timer is not None:
            self._head_timer.cancel()
            self._head_timer = None

    def _refuse(self, problem: Problem) -> None:
        document = problem.as_dict()
        body = write_json(document)
        headers = f"content-type: {PROBLEM_JSON}\r\ncontent-length: {len(body)}\r\nconnection: close"
        self.transport.write(f"HTTP/1.1 {problem.status} {document['title']}\r\n{headers}\r\n\r\n".encode() + body)
        self.transport.close()
