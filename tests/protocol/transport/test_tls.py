import subprocess

import pytest

import pdc
from protocol.errors import InputError
from protocol.transport.address import parse_source
from protocol.transport.tls import tls_context
from tests.kit.brokers import certificates


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = certificates(tmp_path_factory.mktemp("tls"))
    for line in (
        "x509 -in server.pem -outform der -out server.cer",
        "pkey -in server.key -aes128 -passout pass:secret -out locked.key",
    ):
        subprocess.run(["openssl", *line.split()], cwd=folder, check=True, capture_output=True)
    pem = (folder / "server.pem").read_bytes()
    (folder / "both.pem").write_bytes(pem + (folder / "server.key").read_bytes())
    (folder / "notepad.pem").write_bytes(b"\xef\xbb\xbf" + pem.replace(b"\n", b"\r\n"))
    return folder


def context(options, folder):
    return tls_context(parse_source(f"tls://a?{options}", folder), server=False)


@pytest.mark.parametrize("options", ["ca=server.pem", "ca=server.cer", "ca=notepad.pem", "ca=server.pem&cert=both.pem"])
def test_an_issuer_is_read_however_it_was_saved(options, folder):
    (issuer,) = context(options, folder).get_ca_certs()
    assert issuer["subject"] == ((("commonName", "server"),),)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("ca=absent.pem", "cannot read .*absent.pem: no such file"),
        ("ca=server.key", "server.key has no certificate"),
        ("cert=server.pem", "server.pem has no PEM private key; add &key=FILE"),
        ("cert=server.key&key=server.pem", "are cert and key swapped"),
        ("cert=server.cer&key=server.key", "server.cer has no PEM certificate; `openssl x509`"),
        ("cert=server.pem&key=locked.key", "locked.key has a password"),
        ("cert=server.pem&key=client.key", "client.key does not hold the key that .*server.pem was made for"),
    ],
)
def test_the_file_at_fault_is_named(options, cause, folder):
    with pytest.raises(InputError, match=cause):
        context(options, folder)


@pytest.mark.parametrize("scheme", ["nats", "kafka"])
def test_a_key_alone_is_said_not_to_turn_tls_on(scheme, folder, caplog):
    pdc.start(connect="tcp://127.0.0.1:9/1", serve=f"{scheme}://127.0.0.1:9/a?key={folder}/server.key").close()
    assert "a key alone does not turn TLS on; add &cert=FILE" in caplog.text
