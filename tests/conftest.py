import os

import pytest

import ssrjax as ssr
from ssrjax._cli import cache, main
from ssrjax._core import compiling


@pytest.fixture
def run(capsys, monkeypatch):
    monkeypatch.setattr(ssr, "configure", lambda **_: None)  # the tests are configured
    monkeypatch.setattr(cache, "prepare", lambda: os.environ["SSRJAX_TEST_CACHE"])
    monkeypatch.setattr(compiling, "runner", None)  # so that what a command sets is undone

    def call(*args, status=0, quiet=True):
        with pytest.raises(SystemExit) as exit:
            main([str(arg) for arg in args])
        out, err = capsys.readouterr()
        assert exit.value.code == status and not (out if status else quiet and err)
        return err if status else out

    return call
