"""Passwords and tokens: read from a file or the environment, and kept out of every message."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path

from protocol.errors import InputError
from protocol.text import read_text

_MAX_FILE_SIZE = 2**16


@dataclass(frozen=True)
class Login:
    """With no user, the password is a token."""

    user: str | None = None
    password: str | None = field(default=None, repr=False)


def without_password(text: str) -> str:
    text = re.sub(r"(?i)\b(password|passwd|token)=[^&]*", r"\1=...", text)
    # A password may itself hold a / or a ?, but a file's name in an option may hold an @.
    return re.sub(r"(://)(?:[^/?]*|[^/?:\[]*:(?![0-9]*[/?,]).*)@", r"\1...@", text, count=1)


def without_secrets(text: str) -> str:
    """For a line of settings that could not be understood. Any part of a chat's address may be its token."""
    text = re.sub(r"(?i)(\b(?:password|passwd|token|secret)\w*\s*[=:]\s*).*", r"\1...", text)
    return re.sub(r"(://).*", r"\1...", text)


def secret_lines(path: Path) -> list[str]:
    lines = [line.strip() for line in read_text(path, _MAX_FILE_SIZE).split("\n") if line.strip()]
    if not lines:
        raise InputError(f"{path} is empty")
    if not all(line.isprintable() for line in lines):
        raise InputError(f"{path} has characters that cannot be read; save it as UTF-8")
    return lines


def read_login(path: Path | None, service: str) -> Login:
    """From a file of ``USER:PASSWORD``, or of the two on a line each; or else from the environment."""
    if path is None:
        user, password = (os.environ.get(f"PHASORNET_{service}_{name}") or None for name in ("USERNAME", "PASSWORD"))
        return Login(user, password)
    lines = secret_lines(path)
    if len(lines) > 2:
        raise InputError(f"{path} should be one line, USER:PASSWORD, but it has {len(lines)}")
    parts = lines if len(lines) == 2 else lines[0].split(":", 1)
    return Login(*parts) if len(parts) == 2 else Login(None, parts[0])
