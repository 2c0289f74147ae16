"""A store in Redis, which replicas share and which may fail at any moment."""

import asyncio
import logging
import time
from typing import Any

from redis.asyncio import Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import ConnectionError as RedisConnectionError

from tiltmc_service import metrics
from tiltmc_service.cache.plans import Store
from tiltmc_service.logs import fields

log = logging.getLogger(__name__)

PREFIX = "tiltmc:cache:"
TIMEOUT_SECONDS = 0.1
GIVE_UP_SECONDS = 2.0
PROBE_SECONDS = 0.5

# Sets a value, then evicts the oldest until the total fits, so that plans stay bounded in a Redis with no
# maxmemory and leave room for jobs in one that has it. KEYS: the value, a list of "size name" in order of
# writing, and the sum of those sizes. ARGV: the value, its time to live, the budget, which is held to an eighth of
# Redis's own limit: so anchors and copies together take at most a quarter.
_PUT = """
local size = #ARGV[1] + 400
local total = redis.pcall('INCRBY', KEYS[3], size)
local length = redis.pcall('RPUSH', KEYS[2], size .. ' ' .. KEYS[1])
if type(total) ~= 'number' or type(length) ~= 'number' or length == 1 or total <= size then
  redis.call('DEL', KEYS[2])
  redis.call('RPUSH', KEYS[2], size .. ' ' .. KEYS[1])
  redis.call('SET', KEYS[3], size)
  total = size
end
redis.call('SET', KEYS[1], ARGV[1], 'EX', ARGV[2])
local memory = redis.pcall('INFO', 'memory')
local most = type(memory) == 'string' and tonumber(string.match(memory, '\\nmaxmemory:(%d+)')) or 0
local budget = most > 0 and math.min(ARGV[3], most / 8) or tonumber(ARGV[3])
while total > budget do
  local entry = redis.call('LPOP', KEYS[2])
  if not entry then break end
  local freed, name = string.match(entry, '^(%d+) (tiltmc:cache:.*)$')
  if name then
    redis.call('DEL', name)
    total = redis.call('DECRBY', KEYS[3], freed)
  end
end
redis.call('EXPIRE', KEYS[2], ARGV[2])
redis.call('EXPIRE', KEYS[3], ARGV[2])
"""


class RedisStore:
    """After one fault, requests use `fallback` and never wait for Redis, until a background probe can write to it."""

    def __init__(self, url: str, max_bytes: int, ttl_seconds: int, fallback: Store) -> None:
        # One immediate retry replaces a pooled connection that a restart has closed.
        retry = Retry(NoBackoff(), 1, supported_errors=(RedisConnectionError,))
        self._redis = Redis.from_url(url, retry=retry, socket_timeout=None, max_connections=2**31)
        self._half_bytes = max_bytes // 2
        self._ttl_seconds = ttl_seconds
        self._fallback = fallback
        self._probe: asyncio.Task[None] | None = None
        self._sent: set[asyncio.Task[Any]] = set()

    async def get(self, *names: str) -> list[bytes | None]:
        # MGET reads a key of the wrong type as missing, where GET would fail.
        values = await self._call("MGET", *(PREFIX + name for name in names))
        return values if isinstance(values, list) else await self._fallback.get(*names)

    async def put(self, name: str, value: bytes, *, precious: bool) -> None:
        await self._call(*self._put_command(name, value, precious))
        if self._probe is not None:
            await self._fallback.put(name, value, precious=precious)

    async def close(self) -> None:
        for task in filter(None, [self._probe, *self._sent]):
            task.cancel()
        await self._redis.aclose()

    def _put_command(self, name: str, value: bytes, precious: bool) -> tuple[Any, ...]:
        ledger = PREFIX + ("anchors" if precious else "copies")
        keys = PREFIX + name, f"{ledger}:order", f"{ledger}:bytes"
        return "EVAL", _PUT, len(keys), *keys, value, self._ttl_seconds, self._half_bytes

    async def _call(self, *command: Any) -> Any:
        if self._probe is not None:
            return None
        # The command outlives its caller's patience, so that a connection slow to open, as over TLS, serves the next.
        sent = asyncio.create_task(self._send(command))
        self._sent.add(sent)
        sent.add_done_callback(self._sent.discard)
        await asyncio.wait([sent], timeout=TIMEOUT_SECONDS)
        reply = sent.result() if sent.done() else TimeoutError()
        if not isinstance(reply, Exception):
            return reply
        metrics.CACHE_FAULTS.labels("redis").inc()
        if self._probe is None:
            # Only the class is logged: a message could quote the URL or a command, and so a password.
            log.warning("Redis failed; caching in memory meanwhile", extra=fields(error=type(reply).__name__))
            self._probe = asyncio.create_task(self._await_recovery())
        return None

    async def _send(self, command: tuple[Any, ...]) -> Any:
        """The reply, or whatever went wrong in its place."""
        try:
            async with asyncio.timeout(GIVE_UP_SECONDS):
                return await self._redis.execute_command(*command)
        except Exception as error:
            return error

    async def _await_recovery(self) -> None:
        """Ends once a write is answered promptly. A Redis that is merely slow would make every request wait."""
        failed = time.monotonic()
        while True:
            asked = time.monotonic()
            reply = await self._send(self._put_command("probe", b"", precious=False))
            if not isinstance(reply, Exception) and time.monotonic() - asked < TIMEOUT_SECONDS / 2:
                break
            await asyncio.sleep(PROBE_SECONDS)
        self._probe = None
        log.info("Redis is back", extra=fields(seconds=round(time.monotonic() - failed, 1)))
