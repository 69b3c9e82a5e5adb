import shutil
import sys

import pytest

from pipeline import load, run, sweep
from pipeline.common import redaction
from pipeline.common.errors import InputError
from pipeline.common.redaction import redacted, scrub
from tests.support import ROOT, SMALL, contents

POLICY = """
import numpy as np

class Asks:
    def __init__(self, api_key, service, fails=False):
        self.api_key, self.service, self.fails = api_key, service, fails

    def allocate(self, state):
        if self.fails:
            raise PermissionError(f"{self.service} refused {self.api_key}")
        return np.full(state.n, state.budget_left / state.n)
"""


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(redaction, "_stand_ins", {})


def stored_text(store):
    return b"".join(contents(store).values()).decode(errors="ignore")


@pytest.mark.parametrize(
    "text",
    [
        "s3://me:hush@bucket/s.zarr",
        "cannot reach https://me:hu/sh@hush@127.0.0.1:9/a",
        "https://hush@127.0.0.1/repo",
        "https://127.0.0.1/a.csv?X-Amz-Signature=hush&code=hushhush",
        "export HF_TOKEN=hush; module load python",
        "export DB_PASSWORD='hush hush'",
        "--api-key hush",
        "sweep +policy.own.apiKey=hush seeds=3",
        "+cluster.options={n:1,secret:hush}",
        "got {'aws_secret_access_key': 'hush'}",
        "Authorization: Bearer hush",
    ],
)
def test_a_credential_is_known_by_its_shape(text):
    assert "hush" not in str(InputError(text))
    assert scrub(scrub(text)) == scrub(text) != "***"


@pytest.mark.parametrize(
    "text",
    [
        "write key=value, or max_tokens=5",
        "tcp://127.0.0.1:8786 refused a@b",
        "https://127.0.0.1:80/@lab/a.csv?raw=true",
        "'policy.own.token=${oc.env:TOKEN}'",
        "export TOKEN=$(cat ~/.token)",
        "unexpected token: ]",
    ],
)
def test_other_text_is_left_alone(text):
    assert scrub(text) == text


def test_keys_and_flags_mark_what_follows_them(tmp_path):
    (tmp_path / "tls.key").touch()
    tree = {"password": 1234, "credentials": {"a": ["b"]}, "more": ["--token", "t", "--n", "3"]}
    kept = {"key": str(tmp_path / "tls.key"), "token": None, "max_tokens": 5}
    hidden = {
        "password": "***",
        "credentials": {"a": ["***"]},
        "more": ["--token", "***", "--n", "3"],
    }
    assert redacted(tree | kept) == hidden | kept


def test_a_store_holds_no_secret_and_still_tells_two_apart(tmp_path, client, monkeypatch):
    (tmp_path / "asking.py").write_text(POLICY)
    monkeypatch.setenv("LAB_SERVICE", "hush-service")
    monkeypatch.setenv("LAB_CODE", "hush3")
    study = (
        *(*SMALL, "policies=[own]", "store=s.zarr", "+policy.own._target_=asking.Asks"),
        "+policy.own.service=${oc.env:LAB_SERVICE}",
        "+cluster.options.account=${oc.env:LAB_CODE}",
        "+cluster.options.env_extra=['export A=${oc.env:LAB_SERVICE}','export TOKEN=hush']",
    )
    run(*study, "+policy.own.api_key=hush-one", client=client)
    run(*study, "+policy.own.api_key=hush-one", "seeds=7", client=client)
    assert "hush" not in stored_text("s.zarr")
    assert "export A=${oc.env:LAB_SERVICE}" in stored_text("s.zarr")
    with pytest.raises(ValueError, match=r"made with policy\.own\.api_key=") as refusal:
        run(*study, "+policy.own.api_key=hush-two", client=client)
    assert "hush" not in str(refusal.value)
    monkeypatch.setenv("LAB_SERVICE", "hush-another")
    with pytest.raises(ValueError, match=r"made with policy\.own\.service=hidden"):
        run(*study, "+policy.own.api_key=hush-one", client=client)


def test_a_failure_its_rerun_command_and_the_shown_config_hold_none(tmp_path, client, capsys):
    (tmp_path / "asking.py").write_text(POLICY)
    own = "{_target_:asking.Asks,fails:true,api_key:hush-hush,service:'x://me:hushed@127.0.0.1'}"
    remote = "cluster=remote", f"cluster.address={client.scheduler.address}"
    study = [*SMALL, "policies=[own]", "store=s.zarr", f"+policy.own={own}", *remote]
    assert sweep.main(study) == 1
    assert sweep.main([*study, "-m", "+policy.own.token=hush1,hush2", "--cfg", "job"]) == 0
    shown = "".join(capsys.readouterr())
    assert "x://me:***@127.0.0.1 refused ***" in shown
    assert "rerun=[own" in shown
    assert "hush" not in shown + stored_text("s.zarr")


FIRST = ROOT / "tests" / "config" / "first-own"
STUDY = ("+experiment=own", "store=own.zarr", "seeds=3")


@pytest.fixture
def first(tmp_path, monkeypatch):
    """A policy's files, and the store that version 0.1.0 made from them under Python 3.11."""
    shutil.copytree(FIRST, tmp_path, dirs_exist_ok=True)
    monkeypatch.delitem(sys.modules, "first_policy", raising=False)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    return tmp_path


def test_a_store_of_the_first_version_resumes_and_loses_its_secrets(first, client):
    assert "hush" in stored_text("own.zarr")
    before = load("own.zarr").risk
    after = run(*STUDY, client=client).risk
    assert after.isel(seed=[0, 1]).equals(before)
    assert after.equals(run(*STUDY, "store=new.zarr", client=client).risk)
    assert "hush" not in stored_text("own.zarr")
    assert run(*STUDY, "seeds=4", client=client).risk.notnull().all()


def test_an_edit_since_the_first_version_is_refused(first, client):
    file = first / "first_policy.py"
    file.write_text(file.read_text().replace("0.5", "0.25"))
    with pytest.raises(ValueError, match="Policy own has changed"):
        run(*STUDY, client=client)
