import pytest

from protocol.errors import InputError
from protocol.transport.address import parse_endpoint, parse_output, parse_source


@pytest.mark.parametrize(
    ("url", "parts"),
    [
        ("tcp://pmu.example:5000/7", ("tcp", "pmu.example", 5000, (7,))),
        (" TCP://Host/1-3,9/ ", ("tcp", "host", 4712, (1, 2, 3, 9))),
        ("udp://[::1]", ("udp", "::1", 4713, (1,))),
        ("udp-listen://239.1.2.3:4713", ("udp-listen", "239.1.2.3", 4713, ())),
        ("serial:///dev/ttyUSB0?baud=9600&id=7", ("serial", "/dev/ttyUSB0", 0, (7,))),
        ("serial://dev/ttyUSB0", ("serial", "/dev/ttyUSB0", 0, (1,))),
    ],
)
def test_sources(url, parts):
    address = parse_source(url)
    assert (address.scheme, address.host, address.port, address.ids) == parts


def test_options():
    address = parse_source("tcp://a:1/7?data=udp://0.0.0.0:4800&remap=61:161,62:162&cfg=3")
    assert (address.data.endpoint, address.remap, address.cfg) == ("udp://0.0.0.0:4800", ((61, 161), (62, 162)), 3)
    assert parse_endpoint("8080") == parse_endpoint("http://127.0.0.1:8080/")


def test_an_allow_list():
    address = parse_output("udp://0.0.0.0?allow=192.0.2.0/24,2001:db8::1")
    assert all(map(address.allows, ["192.0.2.9", "::ffff:192.0.2.9", "2001:db8::1"]))
    assert not any(map(address.allows, ["192.0.3.9", "127.0.0.1", "2001:db8::2"]))


@pytest.mark.parametrize(
    ("parse", "url", "cause"),
    [
        (parse_source, "127.0.0.1:4712", "write it as tcp://HOST:4712/IDCODE"),
        (parse_source, "/dev/ttyS0", r"write it as serial:///dev/ttyS0\?id="),
        (parse_source, "udp://239.1.2.3", "join it with udp-listen://"),
        (parse_output, "udp://239.1.2.3", "with udp-push://"),
        (parse_source, "udp-push://a", "not a source: choose from tcp,"),
        (parse_source, "tcp://:4712/1", "host is missing"),
        (parse_source, "tcp://a..b/1", "not a host name"),
        (parse_source, "tcp://a:70000/1", "port should be"),
        (parse_source, "tcp://::1:4712/1", "in brackets"),
        (parse_source, "tcp://a/0", "not an IDCODE"),
        (parse_source, "tcp://a/9-3", "rising range"),
        (parse_source, "tcp://a/1-999999999", "not an IDCODE"),
        (parse_source, "tcp://a/1?dta=udp://b", "did you mean 'data'"),
        (parse_source, "tcp://a/1?remap=5", "OLD:NEW"),
        (parse_output, "tls://a", "needs a certificate"),
        (parse_output, "udp://0.0.0.0:4713", "allow="),
        (parse_output, "udp-push://a:0", "port 0"),
    ],
)
def test_mistakes(parse, url, cause):
    with pytest.raises(InputError, match=cause):
        parse(url)
