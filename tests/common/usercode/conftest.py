import importlib
import linecache
import sys
import textwrap

import pytest

MODULES = ("own", "lab", "aid", "whole")


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """Writes files, and imports `own` from them as a new process would."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in [name for name in sys.modules if name.split(".")[0] in MODULES]:
            del sys.modules[name]
        importlib.invalidate_caches()
        linecache.clearcache()

    def load(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(textwrap.dedent(text))
        forget()
        return importlib.import_module("own")

    yield load
    forget()
