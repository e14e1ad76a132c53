"""Who is told of events, as the PDC's settings give it. No error here quotes an address or a token."""

import hashlib
import os
import re
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, model_validator

from pdc.analyses.table import event_kinds
from pdc.notices import services, worker
from pdc.notices.receiver import WEBHOOK_SCHEMES, Receiver, scheme_of
from pdc.workers.pipe import Part
from pdc.workers.worker import Job
from protocol.errors import InputError, describe
from protocol.formats.secrets import secret_lines
from protocol.formats.settings import File, Lower, Many, Settings
from protocol.log import log
from protocol.text import suggestion, told_apart
from protocol.transport.fields import Ids

MAX_RECEIVERS = 16
"""Each has a process."""
WEBHOOK_INTERVAL = 1.0
SERVICE_INTERVAL = 30.0
_NICENESS = 5  # On a busy machine the streams come first.
_SECRET_OPTION = re.compile(r"(?i)[?&][^=&]*(pass|token|key|secret|sig|auth)[^=&]*=")


def _known_kind(kind: str) -> str:
    kinds = event_kinds()
    if kind not in kinds:
        raise ValueError(f"there is no kind of event {kind!r}: {suggestion(kind, kinds)}")
    return kind


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError("should be one piece of text, in quotes")
    return value.strip()


def _not_an_address(value: object) -> object:
    if not isinstance(value, Path) and "://" in _text(value):
        raise ValueError("is shown in the log, so it cannot be an address")
    return value


def _tables(value: object) -> list[Any]:
    """An address alone stands for a table with that ``url``. Pydantic's own errors would quote what was given."""
    items = value if isinstance(value, list) else [value]
    if len(items) > MAX_RECEIVERS:
        raise ValueError(f"there are {len(items)} receivers, and the limit is {MAX_RECEIVERS}")
    return [item if isinstance(item, dict | Notify) else {"url": item} for item in items]


_Label = Annotated[str, Field(min_length=1, max_length=100, pattern=r"^\P{C}*$"), BeforeValidator(_not_an_address)]
_SecretFile = Annotated[File, BeforeValidator(_not_an_address)]
_Text = Annotated[str, BeforeValidator(_text)]


class Notify(Settings):
    """One receiver of notices: where it is, which events it wants, and how often."""

    model_config = ConfigDict(hide_input_in_errors=True)

    url: _Text | None = Field(None, repr=False)
    url_file: _SecretFile | None = None
    url_env: _Text | None = Field(None, repr=False)
    token_file: _SecretFile | None = None
    token_env: _Text | None = Field(None, repr=False)
    name: _Label | None = None
    kinds: Annotated[Many[Lower[Annotated[str, AfterValidator(_known_kind)]]], Field(min_length=1)] | None = None
    pmus: Annotated[Ids, Field(min_length=1)] | None = None
    title: _Label = "phasornet"
    delay: Annotated[float, Field(ge=0, le=3600)] = 1.0
    interval: Annotated[float, Field(ge=0, le=86400)] | None = None

    @model_validator(mode="after")
    def _has_one_address(self) -> Self:
        if sum(each is not None for each in (self.url, self.url_file, self.url_env)) != 1:
            raise ValueError("give one of url, url_file and url_env")
        if self.token_file and self.token_env:
            raise ValueError("give token_file or token_env, not both")
        if self.url is not None:
            _check_form(self.url)
        return self

    @property
    def label(self) -> str:
        """What is safe to show. A chat's token may be in its address's host, and a webhook's in its path."""
        if self.url and not self.name:
            scheme = scheme_of(self.url)
            host = urlsplit(self.url).netloc.rpartition("@")[2] if scheme in WEBHOOK_SCHEMES else ""
            return f"{scheme}://{host}"
        return self.name or (self.url_file.name if self.url_file else f"${self.url_env}")

    def receiver(self, name: str, bookmark: Path | None) -> Receiver:
        """Reads its secrets, and raises ``InputError`` if they or the address cannot be used."""
        url = self.url or _secret(self.url_file, self.url_env, "url_env") or ""
        token = _secret(self.token_file, self.token_env, "token_env")
        _check_form(url)
        if is_webhook := scheme_of(url) in WEBHOOK_SCHEMES:
            has_login = "@" in urlsplit(url).netloc
            if token and has_login:
                raise InputError("give a token or a login in the address, not both")
            if token and not (token.isascii() and token.isprintable()):
                raise InputError("the token has characters that an HTTP header cannot hold")
            has_secret = has_login or bool(_SECRET_OPTION.search(url))
        elif token:
            raise InputError("only a webhook takes a token; for other services it is part of the address")
        else:
            has_secret = services.holds_secret(url) or "authorization=" in url.lower()
        if has_secret and self.url:
            raise InputError(
                "this url holds a password or a token, which settings should not: put the whole address in a file "
                "and give url_file, or in an environment variable and give url_env"
            )
        kinds, pmus = frozenset(self.kinds) if self.kinds else None, frozenset(self.pmus) if self.pmus else None
        usual = WEBHOOK_INTERVAL if is_webhook else SERVICE_INTERVAL
        interval = usual if self.interval is None else self.interval
        return Receiver(name, url, token, kinds, pmus, self.title, self.delay, interval, bookmark)


class NoticeSettings(Settings):
    """The keys that ask for notices."""

    model_config = ConfigDict(hide_input_in_errors=True)

    notify: Annotated[list[Notify], BeforeValidator(_tables)] = []

    @property
    def state_folder(self) -> Path | None:
        """Where the events are kept from one run to the next. The PDC's settings say."""
        return None

    def notice_jobs(self) -> dict[str, Job]:
        """The workers that send them, by name. Raises whatever the user must mend.

        It waits for another process to check each address for Apprise that is new, so keep it off a running PDC's loop.
        """
        jobs = {}
        names = told_apart(f"notices to {each.label}" for each in self.notify)
        for number, (name, each) in enumerate(zip(names, self.notify, strict=True), 1):
            try:
                receiver = each.receiver(name, self._bookmark(name))
            except InputError as error:
                raise InputError(f"notify[{number}]: {error}") from None
            part = Part(worker.running, (receiver,))
            jobs[name] = Job((part,), keeps_data=False, niceness=_NICENESS, grace=worker.LAST_TRY + 3)
        return jobs

    def _bookmark(self, name: str) -> Path | None:
        try:
            folder = self.state_folder or Path(_folder_for_this_run().name)
        except OSError as error:
            log.warning("%s: with no state folder, a crash would lose what waits: %s", name, describe(error))
            return None
        return folder / "notices" / f"{hashlib.sha256(os.fsencode(name)).hexdigest()[:16]}.json"


@cache
def _folder_for_this_run() -> TemporaryDirectory[str]:
    """It is removed as the process ends, when the events' numbers lose their meaning."""
    return TemporaryDirectory(prefix="phasornet-", ignore_cleanup_errors=True)


def _secret(path: Path | None, variable: str | None, key: str) -> str | None:
    if path:
        lines = secret_lines(path)
        if len(lines) > 1:
            raise InputError(f"{path} should be one line, but it has {len(lines)}")
        return lines[0]
    if variable is None:
        return None
    if not (value := os.environ.get(variable, "").strip()):  # What was given may be the secret itself.
        raise InputError(f"the environment variable that {key} names is not set")
    return value


def _check_form(url: str) -> None:
    if not re.match(r"(?i)[a-z0-9][a-z0-9+.-]{0,30}://", url) or not url.isprintable():
        raise InputError("the address should be one line that starts with a scheme, such as https:// or mailtos://")
    if scheme_of(url) in WEBHOOK_SCHEMES:
        try:
            parts = urlsplit(url)
            is_whole = bool((parts.hostname or "").encode("idna")) and parts.port != 0 and " " not in url
        except ValueError:
            is_whole = False
        if not is_whole:
            raise InputError("the address should be like https://HOST:PORT/PATH, with a valid host and port, no spaces")
