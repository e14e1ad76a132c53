"""A program that makes one call to Apprise: it reads a request as JSON, and prints the answer as JSON.

A request with only a ``url`` is checked. One with a ``title``, ``body`` and ``type`` is sent.
"""

import json
import logging
import re
import sys
from contextlib import redirect_stdout
from typing import Any

import apprise

from pdc.notices.receiver import reason_for


class _Outcome(logging.Handler):
    """Apprise says why it failed only in its log, in lines that may hold secrets. This keeps none of their text."""

    def __init__(self) -> None:
        super().__init__()
        self.reason: str | None = None
        self.reached_some = False

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno < logging.WARNING:
            self.reached_some |= str(record.msg).startswith("Sent ")
        elif error := sys.exception():
            self.reason = self.reason or reason_for(error)
        elif status := re.search(r"error=([345]\d\d)\b", record.getMessage()):
            self.reason = self.reason or f"it answered {status[1]}"


def answer(request: dict[str, str]) -> dict[str, Any]:
    service: Any = apprise.Apprise.instantiate(request["url"])
    if service is None:
        return {"problem": "Apprise does not know the scheme, or lacks a valid part, such as a token or mail's from="}
    if "body" not in request:
        if not len(service) or (request["url"].lower().startswith("mailto") and not getattr(service, "targets", True)):
            return {"problem": "the address names no valid recipient"}
        return {"problem": None, "secret": service.url(privacy=True) != service.url(privacy=False)}
    service.redirects = False
    if service.overflow_mode == apprise.OverflowMode.UPSTREAM:  # Left to itself, a chat refuses a long message.
        service.overflow_mode = apprise.OverflowMode.TRUNCATE
    outcome, logger = _Outcome(), logging.getLogger("apprise")
    logger.addHandler(outcome)
    logger.setLevel(logging.INFO)
    sender = apprise.Apprise(service)
    if sender.notify(request["body"], request["title"], request["type"], body_format=apprise.NotifyFormat.TEXT):
        return {"problem": None}
    return {"problem": outcome.reason or "the service did not take it", "reached_some": outcome.reached_some}


if __name__ == "__main__":
    with redirect_stdout(sys.stderr):
        result = answer(json.load(sys.stdin))
    json.dump(result, sys.stdout)
