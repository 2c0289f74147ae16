"""Jobs in Redis, where any replica can answer for them and finish them.

    tiltmc:job:ID          hash: format, owner, status, trades, created, token, attempts, ending
    tiltmc:job:ID:book     the packed book, until the job ends
    tiltmc:job:ID:results  hash: position -> packed outcome
    tiltmc:jobs:open       sorted set of unfinished jobs, by the time from which they may be claimed
    tiltmc:jobs:ended      sorted set of the others, by the time at which they are forgotten

No key has a time to live, so no `volatile-*` policy can evict one. Each change is one script, on Redis's own clock.
"""

import asyncio
import logging
import secrets
from typing import Any

from redis.asyncio import Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import OutOfMemoryError

from tiltmc_service.books.outcome import FORMAT
from tiltmc_service.jobs.store import Job, Lease, queue_is_full
from tiltmc_service.logs import fields
from tiltmc_service.problems import Problem, unavailable
from tiltmc_service.settings import Settings

log = logging.getLogger(__name__)

_TIMEOUT_SECONDS = 5.0

# ARGV[1] is the job's id. A full Redis refuses a script whose first write adds data, and lets any other run: so
# the scripts that free memory start by removing something.
_COMMON = """
local open, ended, id = 'tiltmc:jobs:open', 'tiltmc:jobs:ended', ARGV[1]
local job = 'tiltmc:job:' .. id
local clock = redis.call('TIME')
local now = clock[1] + clock[2] / 1e6
local function settle(status, ending, keep_seconds)
  redis.call('ZREM', open, id)
  redis.call('HSET', job, 'status', status, 'token', '', 'ending', ending)
  if status == 'queued' then
    redis.call('HSET', job, 'attempts', 0)
    redis.call('ZADD', open, redis.call('HGET', job, 'created'), id)
  else
    redis.call('UNLINK', job .. ':book')
    redis.call('ZADD', ended, now + keep_seconds, id)
  end
end
"""
_CREATE = """
if redis.call('EXISTS', job) == 1 then return 1 end
if redis.call('ZCARD', open) >= tonumber(ARGV[2]) then return 0 end
redis.call('SET', job .. ':book', ARGV[6])
redis.call('HSET', job, 'format', ARGV[3], 'owner', ARGV[4], 'trades', ARGV[5], 'status', 'queued', 'created', now)
redis.call('ZADD', open, now, id)
return 1
"""
_GET = """
local found = redis.call('HMGET', job, 'format', 'owner', 'status', 'trades', 'ending')
table.insert(found, redis.call('HLEN', job .. ':results'))
return found
"""
_CANCEL = """
local status = redis.call('HGET', job, 'status')
if status == 'queued' or status == 'running' then settle('cancelled', '', ARGV[2]) end
"""
_CLAIM = """
for _, old in ipairs(redis.call('ZRANGEBYSCORE', ended, '-inf', now, 'LIMIT', 0, 100)) do
  redis.call('UNLINK', 'tiltmc:job:' .. old, 'tiltmc:job:' .. old .. ':results')
  redis.call('ZREM', ended, old)
end
for _, free in ipairs(redis.call('ZRANGEBYSCORE', open, '-inf', now)) do
  job = 'tiltmc:job:' .. free
  local format = tonumber(redis.pcall('HGET', job, 'format'))
  if not format then
    redis.call('UNLINK', job, job .. ':book', job .. ':results')
    redis.call('ZREM', open, free)
  elseif format <= tonumber(ARGV[4]) then
    redis.call('HSET', job, 'status', 'running', 'token', ARGV[2])
    redis.call('ZADD', open, now + ARGV[3], free)
    return {free, redis.call('HINCRBY', job, 'attempts', 1)}
  end
end
"""
_SAVE = """
if redis.call('HGET', job, 'token') ~= ARGV[2] then return 0 end
redis.call('ZADD', open, now + ARGV[3], id)
for i = 4, #ARGV, 2 do redis.call('HSETNX', job .. ':results', ARGV[i], ARGV[i + 1]) end
if #ARGV > 3 then redis.call('HSET', job, 'attempts', 0) end
return 1
"""
_RELEASE = """
if redis.call('HGET', job, 'token') == ARGV[2] then settle(ARGV[3], ARGV[4], ARGV[5]) end
"""


class RedisJobs:
    def __init__(self, url: str, settings: Settings) -> None:
        # One immediate retry replaces a pooled connection that a restart has closed. Every script bears repeating.
        retry = Retry(NoBackoff(), 1, supported_errors=(RedisConnectionError,))
        self._redis = Redis.from_url(url, retry=retry, socket_timeout=None, max_connections=2**31)
        self._settings = settings
        self._policy_checked = False

    async def create(self, job_id: str, owner: str, trades: int, book: bytes) -> None:
        try:
            stored = await self._script(_CREATE, job_id, self._settings.max_jobs, FORMAT, owner, trades, book)
        except Problem as problem:
            raise unavailable(f"the job was not accepted: {problem.detail}", 5) from None
        if not stored:
            raise queue_is_full(self._settings)
        await self._check_policy()

    async def get(self, job_id: str) -> Job | None:
        version, owner, status, trades, ending, finished = await self._script(_GET, job_id)
        if not version:
            return None
        if version != b"%d" % FORMAT:
            raise unavailable("this job was stored by a later version of tiltmc; ask a replica that has it", 5)
        return Job(owner.decode(), status.decode(), int(trades), finished, ending or b"")

    async def book(self, job_id: str) -> bytes | None:
        return await self._call("GET", f"tiltmc:job:{job_id}:book")

    async def results(self, job_id: str, first: int, stop: int) -> list[bytes | None]:
        return await self._call("HMGET", f"tiltmc:job:{job_id}:results", *range(first, stop))

    async def cancel(self, job_id: str) -> None:
        await self._script(_CANCEL, job_id, self._settings.job_ttl_seconds)

    async def claim(self) -> Lease | None:
        token = secrets.token_hex(8)
        claimed = await self._script(_CLAIM, "", token, self._settings.job_lease_seconds, FORMAT)
        return Lease(claimed[0].decode(), token, claimed[1]) if claimed else None

    async def save(self, lease: Lease, results: dict[int, bytes]) -> bool:
        pairs = (part for pair in results.items() for part in pair)
        return bool(await self._script(_SAVE, lease.job_id, lease.token, self._settings.job_lease_seconds, *pairs))

    async def release(self, lease: Lease, status: str, ending: bytes = b"") -> None:
        await self._script(_RELEASE, lease.job_id, lease.token, status, ending, self._settings.job_ttl_seconds)

    async def close(self) -> None:
        await self._redis.aclose()

    async def _check_policy(self) -> None:
        if self._policy_checked:
            return
        self._policy_checked = True
        try:
            memory = await self._call("INFO", "memory")
        except Problem:
            return  # Some hosts forbid INFO.
        if memory.get("maxmemory") and str(policy := memory.get("maxmemory_policy")).startswith("allkeys"):
            log.warning("Redis may evict jobs when it is full; set noeviction", extra=fields(maxmemory_policy=policy))

    async def _script(self, script: str, *arguments: Any) -> Any:
        return await self._call("EVAL", _COMMON + script, 0, *arguments)

    async def _call(self, *command: Any) -> Any:
        try:
            async with asyncio.timeout(_TIMEOUT_SECONDS):
                return await self._redis.execute_command(*command)
        except Exception as error:
            # Only the class is named: a message could quote the URL, and so a password.
            full = isinstance(error, OutOfMemoryError) or "OOM command" in str(error)
            cause = "is full" if full else f"failed ({type(error).__name__})"
            raise unavailable(f"Redis, which holds the jobs, {cause}; try again", 5) from None
