"""TLS contexts from an address's files, with errors that name the file at fault."""

import ssl
from pathlib import Path

from protocol.errors import InputError, describe
from protocol.log import log
from protocol.transport.address import Address

_MAX_BYTES = 2**22  # A system's whole bundle of issuers is a twentieth of this.
_DER = b"\x30\x82"  # how a certificate begins in binary, as Windows exports it


def tls_context(address: Address, *, server: bool) -> ssl.SSLContext | None:
    """``ca`` is whom to trust. Given to a server, it makes client certificates compulsory."""
    if not (address.is_secure or address.ca or address.cert):
        if address.key:
            log.warning("%s: a key alone does not turn TLS on; add &cert=FILE, its certificate", address)
        return None
    try:
        context = _trusting(address.ca, ssl.Purpose.CLIENT_AUTH if server else ssl.Purpose.SERVER_AUTH)
        if server and address.ca:
            context.verify_mode = ssl.CERT_REQUIRED
        if address.cert:
            _identify(context, address.cert, address.key)
    except InputError as error:
        raise InputError(f"{address}: {error}") from None
    return context


def distrust(cause: str) -> str:
    """What to do about a peer's certificate, from OpenSSL's words for why it was refused."""
    if "mismatch" in cause:
        advice = "dial the name that it was made for"
    elif "expired" in cause or "not yet valid" in cause:
        advice = "check this machine's clock, or renew it"
    else:
        advice = "give its issuer with ?ca=FILE"
    return f"its certificate is not trusted: {cause.rstrip('.')}; {advice}"


def _trusting(ca: Path | None, purpose: ssl.Purpose) -> ssl.SSLContext:
    try:
        if ca and (data := _read(ca)).startswith(_DER):
            return ssl.create_default_context(purpose, cadata=data)
        return ssl.create_default_context(purpose, cafile=ca)
    except ssl.SSLError:
        raise InputError(f"{ca} has no certificate, as PEM or DER; ca should be the issuer's") from None


def _identify(context: ssl.SSLContext, cert: Path, key: Path | None) -> None:
    public, private = _read(cert), _read(key or cert)
    if b"CERTIFICATE-----" not in public:
        advice = "are cert and key swapped?" if b"KEY-----" in public else "`openssl x509` or `pkcs12` converts it"
        raise InputError(f"{cert} has no PEM certificate; {advice}")
    if b"PRIVATE KEY-----" not in private:
        advice = "`openssl pkey` converts other kinds" if key else "add &key=FILE"
        raise InputError(f"{key or cert} has no PEM private key; {advice}")
    if b"ENCRYPTED PRIVATE KEY" in private or b",ENCRYPTED" in private:
        raise InputError(f"the key in {key or cert} has a password; `openssl pkey` writes a copy with none")
    try:
        context.load_cert_chain(cert, key, password="")
    except ssl.SSLError as error:
        if error.reason in ("KEY_VALUES_MISMATCH", "KEY_TYPE_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
            raise InputError(f"{key or cert} does not hold the key that {cert} was made for") from None
        raise InputError(f"{cert} and its key cannot be used: {describe(error)}") from None


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(_MAX_BYTES)
    except OSError as error:
        raise InputError(f"cannot read {path}: {describe(error)}") from None
