import pytest

from pdc.settings import load_concentration
from pmu.settings import Fleet, load_fleet
from protocol.errors import InputError

CLEAN = 'nominal = 50\nserve = ["tcp://127.0.0.1:5000"]\n\n[[pmu]]\nid = 7\nstation = "Süd"\nestimator = "M"\n'


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "f.toml").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "f.toml"

    return write


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(" = ", "\u00a0=\u00a0") + "\x1a",
        CLEAN.replace("nominal", "Nominal").replace("[pmu]", "[PMU]").replace('"M"', '"m"').replace("tcp", "TCP"),
        CLEAN.replace("[[pmu]]", "[pmu]").replace('["', '"').replace('"]', '"'),
        CLEAN.replace("= 7", '= "7"').replace("= 50", '= "50"'),
        "# réglages\n".encode("cp1252") + CLEAN.encode(),
    ],
)
def test_a_file_as_people_save_it(file, content):
    (pmu,) = load_fleet(file(content)).pmus
    assert (pmu.id, pmu.station, pmu.nominal, pmu.estimator, pmu.serve[0].port) == (7, "Süd", 50, "M", 5000)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), r"'S\?d' is in a legacy code page; save the file as UTF-8"),
        (CLEAN + "source = { frequncy = 50 }", r"pmu\[1\].source: unknown key 'frequncy': did you mean 'frequency'"),
        (CLEAN + "source.frequency = 50,1", "line 8.*decimal point"),
        (CLEAN.replace('"M"', "\u201cM\u201d"), "line 7.*straight quotes"),
        (CLEAN.replace('"M"', "M"), "line 7.*in quotes"),
        (CLEAN.replace("= 7", "= 0"), r"pmu\[1\].id: should be greater than or equal to 1, not 0"),
        (CLEAN.replace("= 7", "= true"), "'id' cannot be true or false"),
        (CLEAN.replace("id = 7", ""), r"pmu\[1\].id: is required"),
        (CLEAN + "[[pmu]]\nid = 7", "two PMUs have id 7"),
        (CLEAN + "source.voltage = nan", "voltage: should be a finite number"),
        (CLEAN.replace("= 50", "= 55"), "nominal: .*50 or 60"),
        (CLEAN + "rate = 7", "PMU 7: rate 7 does not divide.*10, 25, 50, 100"),
        (CLEAN + "source.harmonics = { order = 50, level = 0.1 }", "reaches 2500 Hz, so sample_rate must be over 5000"),
        (CLEAN + 'source.events = { kind = "ramp", at = 1 }', "a ramp needs duration and rocof"),
        (CLEAN + 'source.events = { kind = "step", at = 1, rocof = 1 }', "a step has no 'rocof'"),
        (CLEAN.replace("tcp:", "http:"), "http:// is not an output"),
        ("a = " + "[" * 5000, "nested too deeply"),
    ],
)
def test_a_mistake_names_the_file_the_place_and_the_cause(file, content, message):
    with pytest.raises(InputError, match=f"f.toml: .*{message}"):
        load_fleet(file(content))


def test_flags_override_the_file(file):
    fleet = load_fleet(file("rate = 10\n" + CLEAN + "rate = 25"), rate=50, count=2, serve=["udp://127.0.0.1:9"])
    assert [(pmu.id, pmu.rate, pmu.estimator) for pmu in fleet.pmus] == [(1, 50, "P"), (2, 50, "P"), (7, 50, "M")]
    assert [str(address) for address in fleet.by_address()] == ["udp://127.0.0.1:9"]


def test_a_fleet_made_in_python_expands_and_checks_itself():
    fleet = Fleet(count=2, rate=30, pmu=[{"id": 7, "rate": 10}])
    assert [(pmu.station, pmu.rate) for pmu in fleet.pmus] == [("PMU 1", 30), ("PMU 2", 30), ("PMU 7", 10)]
    with pytest.raises(ValueError, match="rate 7 does not divide"):
        Fleet(rate=7)


def test_a_pmu_inherits_the_shared_source_key_by_key(file):
    (pmu,) = load_fleet(file("source = { frequency = 61, angle = 5 }\n[[pmu]]\nid = 3\nsource.angle = 30")).pmus
    assert (pmu.source.frequency, pmu.source.angle) == (61, 30)


def test_the_concentrators_flags_override_its_file(file):
    path = file(
        'wait = 0.5\n[[input]]\nurl = "tcp://a:1/1-2"\n[[output]]\nurl = "tcp://127.0.0.1:2/5"\nrate = 10\nwait = 1'
    )
    assert [str(each.url) for each in load_concentration(path).input] == ["tcp://a:1/1", "tcp://a:1/2"]
    settings = load_concentration(path, connect=["udp://b/9"], serve=["tcp://127.0.0.1:3"], wait=0.2)
    assert [str(each.url) for each in settings.input] == ["udp://b:4713/9"]
    assert [(each.url[0].port, each.rate, each.wait) for each in settings.output] == [(3, 10, 0.2)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("wait = 1", "there is no source"),
        ("# nothing", "there are no settings"),
        ('input = [{ url = "tcp://a/1-3" }, { url = "tcp://a/3" }]', "tcp://a:4712/3 is listed twice"),
        ('input.url = "tcp://a"\noutput = { url = "tcp://a", format = "integer" }', "set max_voltage and max_current"),
        ('input.url = "tcp://a"\noutput = { url = "tcp://a", forward = true, rate = 5 }', "no 'rate'"),
        ('input = { url = "tcp://a/1", backup = "tcp://b/2" }', "same IDCODEs"),
        ('input = "tcp://a/1"', r"input\[1\]: should be a table"),
        ('http = "localhost"', "HOST:PORT"),
    ],
)
def test_the_concentrators_mistakes(file, content, message):
    with pytest.raises(InputError, match=f"f.toml: .*{message}"):
        load_concentration(file(content))
