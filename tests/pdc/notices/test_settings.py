import subprocess
import sys

import pytest

from pdc.settings import load_concentration
from protocol.errors import InputError

HOOK = 'url = "http://127.0.0.1:9000/hook"\n'


def jobs(folder, text):
    (folder / "pdc.toml").write_bytes(f"[[notify]]\n{text}".encode("cp1252"))
    return load_concentration(folder / "pdc.toml", connect=["tcp://127.0.0.1:4712/1"]).notice_jobs()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (HOOK + 'kinds = ["clok"]', "notify[1].kinds[1]: there is no kind of event 'clok': did you mean 'clock'?"),
        (HOOK + "kinds = []", "at least 1 item"),
        ('kinds = "source"', "give one of url, url_file and url_env"),
        ('url = "hooks.example.org/SESAME"', "starts with a scheme"),
        ('url = "http://127.0.0.1:SESAME/"', "a valid host and port"),
        ('url = "http://me:SESAME@127.0.0.1/"', "give url_file"),
        ('url = "http://127.0.0.1/?api_key=SESAME"', "give url_file"),
        ('url = "discord://1234567890/SESAME"', "give url_file"),
        ('url = "nosuch://SESAME"', "Apprise does not know"),
        ('url = ["slack://SESAME"]', "one piece of text"),
        ('url_file = "slack://SESAME"', "cannot be an address"),
        ('url_env = "slack://SESAME"', "url_env names is not set"),
        (HOOK + 'token_env = "SESAME"', "token_env names is not set"),
        (HOOK + 'token = "SESAME"', "unknown key 'token'"),
        (HOOK + "token = SESAME", "line 3"),
        ("url = slack://SESAME/a/b", "put text in quotes"),
        ('url = "https://127.0.0.1/SESAME', "not valid TOML"),
        ('url = "slack://SESAME/é"', "legacy code page"),
        ((HOOK.replace("hook", "SESAME") + "[[notify]]\n") * 17, "the limit is 16"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_mistake_is_explained_and_shows_no_secret(tmp_path, text, words):
    with pytest.raises(InputError) as raised:
        jobs(tmp_path, text)
    message = str(raised.value).replace(str(tmp_path), "")
    assert words in message and "SESAME" not in message


def test_secrets_are_read_but_not_shown_and_a_new_one_changes_the_job(tmp_path, monkeypatch):
    monkeypatch.setenv("HOOK", "https://SESAME.example.org/")
    (tmp_path / "desk.url").write_text("https://me:SESAME@example.org/\r\n", "utf-16")
    inline = HOOK.replace("hook", "SESAME")
    text = "\n[[notify]]\n".join(['url_file = "desk.url"', 'url_env = "HOOK"', inline, inline + 'kinds = "Voltage"'])
    before = jobs(tmp_path, text)
    names = ["desk.url", "$HOOK", "http://127.0.0.1:9000", "http://127.0.0.1:9000 (2)"]
    assert list(before) == [f"notices to {name}" for name in names]
    assert "SESAME" not in repr(before)
    (tmp_path / "desk.url").write_text("https://me:other@example.org/")
    assert [job == before[name] for name, job in jobs(tmp_path, text).items()] == [False, True, True, True]


def test_a_missing_extra_gives_the_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "apprise", None)
    with pytest.raises(InputError, match=r"pip install 'phasornet\[notify\]'"):
        jobs(tmp_path, 'url = "json://127.0.0.1:1/missing"')


def test_the_concentrator_imports_neither_library():
    code = (
        "import sys; from pdc.notices.settings import NoticeSettings as S;"
        "assert len(S(notify=['http://127.0.0.1:1', 'json://127.0.0.1:1']).notice_jobs()) == 2;"
        "assert not {'aiohttp', 'apprise'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
