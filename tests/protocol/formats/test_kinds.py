from pathlib import Path

import pytest

from protocol.formats.kinds import redirection


@pytest.mark.parametrize(
    ("name", "content", "wrong", "right"),
    [
        ("a.toml", b"[[input]]\nurl = 'tcp://a'", "pmu run", "pdc run"),
        ("a.toml", b"Count = 20", "pdc run", "pmu run"),
        ("a.bin", b"\xaa\x31", "pmu estimate", "pdc decode"),
        ("a.PCAP", b"", "pdc replay", "pmu replay"),
        ("a.cfg", b"", "pdc decode", "pmu estimate"),
        ("a/_archive.json", b"{}", "pdc decode", "pdc export"),
    ],
)
def test_a_file_for_another_command_is_sent_there(tmp_path, name, content, wrong, right):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_bytes(content)
    path = tmp_path / Path(name).parts[0]
    assert f"`{right}`" in redirection(wrong, path) and not redirection(right, path)


def test_an_address_is_not_a_file(tmp_path):
    assert "`pdc run --connect`" in redirection("pdc run", Path("tcp://127.0.0.1:4712/1"))
    assert not redirection("pdc run", tmp_path / "missing.toml")
