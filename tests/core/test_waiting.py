import io
import sys
import threading

import pytest

import ssrjax as ssr
from ssrjax._core import waiting


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.spoken = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        written = super().write(text)
        if "compiles" in text:
            self.spoken.set()
        return written


def terminal(monkeypatch, patience):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    monkeypatch.setattr(waiting, "PATIENCE", patience)
    for name in ("SSRJAX_QUIET", "FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "120")
    return screen


def test_a_slow_call_names_its_task_and_then_clears_the_line(monkeypatch, capsys):
    screen = terminal(monkeypatch, 0.0)

    def model(scale):
        print("mine")
        assert screen.spoken.wait(60)
        raise KeyError

    with pytest.raises(KeyError):
        ssr.solve_design(model, 1.0, failure_probability=0.1)
    assert "Solving for the design." in screen.getvalue() and screen.getvalue().endswith("\x1b[2K")
    assert capsys.readouterr().out == "mine\n"


def test_a_task_within_another_is_named_too_as_plain_text(monkeypatch):
    screen = terminal(monkeypatch, 0.2)
    with waiting.doing("analysing"), waiting.doing("fitting [bold]Mine"):
        assert screen.spoken.wait(60)
    assert "Analysing: fitting [bold]Mine." in screen.getvalue()


@pytest.mark.parametrize("reason", ["quick", "quiet", "no terminal"])
def test_otherwise_it_is_silent(monkeypatch, reason):
    screen = terminal(monkeypatch, 60.0 if reason == "quick" else 0.0)
    monkeypatch.setenv("SSRJAX_QUIET", "1" * (reason == "quiet"))
    monkeypatch.setattr(screen, "isatty", lambda: reason != "no terminal")
    with waiting.doing("fitting"):
        screen.spoken.wait(0.3)
    assert not screen.getvalue()
