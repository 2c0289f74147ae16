"""API keys. Every path is guarded unless it is listed here."""

import hashlib
import hmac
from collections.abc import Iterable

from starlette.datastructures import Headers
from starlette.requests import Request
from starlette.types import ASGIApp, Receive, Scope, Send

from tiltmc_service.problems import Problem

PUBLIC_PATHS = frozenset({"/", "/healthz", "/readyz", "/docs", "/openapi.json", "/favicon.ico"})
PUBLIC_FOLDERS = ("/docs/", "/page/")
ANONYMOUS = "anonymous"


def is_public(path: str) -> bool:
    return path in PUBLIC_PATHS or path.startswith(PUBLIC_FOLDERS)


def caller_of(request: Request) -> str:
    """Who is calling: the same on every replica for one key, and safe to store and log."""
    return request.scope.get("caller", ANONYMOUS)


class RequireKey:
    def __init__(self, app: ASGIApp, keys: Iterable[str]) -> None:
        self._app = app
        self._callers = [(_digest(key.encode()), _identity(key)) for key in keys]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and not is_public(scope["path"]):
            scope["caller"] = self._identify(Headers(scope=scope).get("authorization", ""))
        await self._app(scope, receive, send)

    def _identify(self, authorization: str) -> str:
        scheme, _, key = authorization.partition(" ")
        # Digests hide the keys' lengths, and every key is compared, whichever matches.
        offered = _digest(key.strip().encode("latin-1"))
        matches = [caller for digest, caller in self._callers if hmac.compare_digest(digest, offered)]
        if scheme.lower() == "bearer" and matches:
            return matches[0]
        cause = "the API key is not valid" if scheme.lower() == "bearer" else "this server needs an API key"
        raise Problem(401, f"{cause}; send the header Authorization: Bearer <key>", (), {"WWW-Authenticate": "Bearer"})


def _digest(key: bytes) -> bytes:
    return hashlib.sha256(key).digest()


def _identity(key: str) -> str:
    """A slow hash, so that a log or a Redis dump is little help in guessing a weak key."""
    return hashlib.pbkdf2_hmac("sha256", key.encode(), b"tiltmc caller", 20_000, dklen=12).hex()
