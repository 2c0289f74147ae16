"""Structured logs: one JSON object a line on standard error, or plain lines on a terminal."""

import json
import logging
import sys
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)


def fields(**values: Any) -> dict[str, Any]:
    """Structured fields for a record: `log.info("event", extra=fields(key=value))`."""
    return {"fields": values}


class _Formatter(logging.Formatter):
    """Both forms pass every value through JSON, so that a caller's text can forge no line and no escape code."""

    def __init__(self, plain: bool) -> None:
        super().__init__()
        self._plain = plain

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        head = {"time": moment, "level": record.levelname.lower(), "message": record.getMessage()}
        rest = dict(getattr(record, "fields", {}))
        if identifier := request_id.get():
            rest["request_id"] = identifier
        if record.exc_info:
            rest["exception"] = self.formatException(record.exc_info)
        if not self._plain:
            return json.dumps(head | rest, default=str)
        pairs = "".join(f" {name}={json.dumps(value, default=str)}" for name, value in rest.items())
        return f"{moment[11:19]} {head['level']:7} {json.dumps(head['message'])[1:-1]}{pairs}"


def configure_logging(level: str) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(plain=sys.stderr.isatty()))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("tiltmc_service").setLevel(level.upper())
    logging.captureWarnings(True)
