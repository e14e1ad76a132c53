"""Who may use an HTTP port. No I/O but reading the token."""

import base64
import hmac
import os
import socket
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from ipaddress import ip_address
from pathlib import Path
from urllib.parse import urlsplit

from protocol.errors import InputError
from protocol.formats.secrets import secret_lines
from protocol.transport.address import Address, is_loopback

TOKEN_VARIABLE = "PHASORNET_TOKEN"
SHORTEST_TOKEN = 12


def read_token(path: Path | None = None) -> str | None:
    token = " ".join(secret_lines(path)) if path else os.environ.get(TOKEN_VARIABLE, "").strip()
    if token and not (token.isascii() and token.isprintable() and " " not in token and len(token) >= SHORTEST_TOKEN):
        raise InputError(
            f"the token in {path or TOKEN_VARIABLE} should be one word of at least {SHORTEST_TOKEN} ASCII characters"
        )
    return token or None


@dataclass(frozen=True)
class Access:
    """The host names that a port answers to, and its token. ``key`` is the port's key in the settings."""

    hosts: frozenset[str]
    is_public: bool
    token: str | None = field(repr=False)
    key: str = "http"

    @classmethod
    def of(cls, address: Address, hosts: list[str], token_file: Path | None, key: str = "http") -> "Access":
        token, is_public = read_token(token_file), not is_loopback(address.host)
        if is_public and not token:
            raise InputError(
                f"{address.endpoint} is beyond loopback, so it needs a token: set {TOKEN_VARIABLE}, "
                f"or {key}_token_file in the settings. `openssl rand -hex 16` makes one"
            )
        own = [address.host, socket.gethostname()] if is_public else []
        return cls(frozenset(name.lower() for name in [*hosts, *own]), is_public, token, key)

    def refusal(self, headers: Mapping[str, str]) -> str:
        """Why a request may have come from another site's page, or nothing."""
        host, origin = headers.get("Host", "").lower(), headers.get("Origin", "").lower()
        try:
            name, source = urlsplit(f"//{host}").hostname or "", urlsplit(origin)
        except ValueError:
            return "the Host or Origin is malformed"
        # By DNS rebinding, a page can reach us through a name of its own. It cannot do that with an address.
        if not (name in self.hosts or is_loopback(name) or (self.is_public and _is_address(name))):
            return f"this port does not answer to that host name; add it to {self.key}_hosts in the settings"
        if origin and source.netloc != host and source.hostname not in self.hosts:
            return "this port does not answer pages from other sites"
        return ""

    def admits(self, authorization: str) -> bool:
        """The token as a bearer, or as the password that a browser asks for."""
        if self.token is None:
            return True
        scheme, _, given = authorization.strip().partition(" ")
        offered = given.strip().encode(errors="replace") if scheme.lower() == "bearer" else b""
        if scheme.lower() == "basic":
            with suppress(ValueError):
                offered = base64.b64decode(given).partition(b":")[2]
        return hmac.compare_digest(offered, self.token.encode())


def _is_address(name: str) -> bool:
    try:
        ip_address(name)
    except ValueError:
        return False
    return True
