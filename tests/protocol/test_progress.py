import io
import sys

import pytest

from protocol.command import progress


@pytest.mark.parametrize("terminal", [True, False])
def test_the_bar_is_drawn_only_in_a_terminal(monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setenv("TERM", "xterm")
    with progress.progress("[red]a.wav", 200) as report:
        report(50)
    assert ("[red]a.wav" in screen.getvalue() and "25%" in screen.getvalue()) == terminal
