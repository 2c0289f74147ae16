"""A worker process: warm up, then run pickled calls from standard input until it closes."""

import gc
import os
import pickle
import signal
import struct
import sys
import threading
import time
import traceback
from typing import Any, BinaryIO

LENGTH = struct.Struct("!Q")
INTERRUPT = getattr(signal, "SIGUSR1", None)


class Interrupted(BaseException):
    """Nobody waits for this call any more. Not an Exception, so that no handler in the engine swallows it."""


def frame(message: Any) -> bytes:
    payload = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return LENGTH.pack(len(payload)) + payload


class _Calls:
    """Runs one call at a time; an interrupt between calls is ignored."""

    running = False

    def interrupt(self, *_: object) -> None:
        if self.running:
            self.running = False
            raise Interrupted

    def answer(self, payload: bytes) -> bytes:
        try:
            try:
                function, args, kwargs = pickle.loads(payload)
                self.running = True
                result = function(*args, **kwargs)
            finally:
                self.running = False
            return frame((True, result))
        except Interrupted:
            return frame((False, RuntimeError("interrupted")))
        except Exception as error:
            trace = traceback.format_exc()
            error.add_note(f"In the worker:\n{trace}")
            try:
                return frame((False, error))
            except Exception:
                return frame((False, RuntimeError(trace)))


def _exit_with_parent(parent: int) -> None:
    """A closed pipe ends an idle worker. This ends one that is compiling or computing when the server is killed."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _serve(requests: BinaryIO, replies: BinaryIO) -> None:
    calls = _Calls()
    if INTERRUPT is not None:
        signal.signal(INTERRUPT, calls.interrupt)
    first = True
    while header := requests.read(LENGTH.size):
        replies.write(calls.answer(requests.read(*LENGTH.unpack(header))))
        replies.flush()
        if first:
            # The first call is the warm-up. What it loaded lives for good, and would slow every collection.
            gc.freeze()
            first = False


def main() -> None:
    # A supervisor may signal every process at once. Only the server knows when the last request has finished.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, args=[os.getppid()], daemon=True).start()
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # A stray print must not corrupt the replies.
    try:
        _serve(sys.stdin.buffer, replies)
    except BrokenPipeError:
        os._exit(1)


if __name__ == "__main__":
    main()
