"""A store is checked by running its trials again, whatever the cause of a change."""

import importlib
import json
import os
import shutil
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest

from pipeline import load, run, summarize
from pipeline.common.usercode.registration import register
from pipeline.models.catalogue import MODELS
from pipeline.models.two_group.spec import TwoGroupSpec
from pipeline.store import migrate, schema
from pipeline.store.location import Location
from pipeline.store.writer import open_writer
from pipeline.study.runner import run_study
from tests.support import ROOT, SMALL, contents, set_up_here

OWN = "model.n=50", "policies=[]", "B=[2,5]", "T=[2,3]", "seeds=4"


class Spends:
    """Its first stage takes half of the budget, but at T = 3 and B = 5 the `share()`."""

    def __init__(self, share):
        self.share = share

    def allocate(self, state):
        first = self.share() if (state.stages, state.budget) == (3, 250) else 0.5
        return np.full(state.n, (first if state.stage == 0 else 1) * state.budget_left / state.n)


class Doubtful(Spends):
    """Where its units go depends on the readings, and so on the first stage's share."""

    def allocate(self, state):
        doubt = 1 / (1 + np.abs(state.log_odds))
        return super().allocate(state).sum() * doubt / doubt.sum()


def tamper(store, change):
    with open_writer(Location(store)) as writer:
        change(writer)
        writer.flush()
        writer.settle()


def rescale(store, label, place, stages, factor):
    def change(writer):
        at = writer.axes["policy"].index(label), writer.axes["T"].index(stages)
        values = {name: writer.read(name, place)[at] for name in ("risk", "loss")}
        values["risk"] *= factor
        writer.add_trials(place, [(label, stages)], range(writer.axes["seed"]), values)

    tamper(store, change)


@pytest.fixture(params=["file", "variable", "module"])
def outside(request, client, tmp_path):
    """A function that reads a share from outside its own code, and one that sets that share."""
    folder = str(tmp_path)

    def from_module():
        sys.path.insert(0, folder)
        try:
            return importlib.import_module("by_name").SHARE
        finally:
            sys.path.remove(folder)

    def set_on_worker(share):
        os.environ["FIRST_SHARE"] = share
        sys.modules.pop("by_name", None)
        importlib.invalidate_caches()

    def set_share(share):
        (tmp_path / "share.txt").write_text(share)
        (tmp_path / "by_name.py").write_text(f"SHARE = {share}")
        client.run(set_on_worker, share)

    readers = {
        "file": lambda: float(Path(folder, "share.txt").read_text()),
        "variable": lambda: float(os.environ["FIRST_SHARE"]),
        "module": from_module,
    }
    return readers[request.param], set_share


def test_a_change_outside_the_code_at_one_cell_is_refused(sweep, store, outside):
    read, set_share = outside
    own = {"own": Doubtful(read)}
    set_share("0.5")
    sweep(*OWN, policies=own)
    before = contents(store)
    set_share("0.25")
    refusal = r"Policy own has changed: at p0=0.1, B=5, T=3, seed \d, risk was [\d.]+ and is now "
    # With nothing missing, with more seeds, and with only cells that the change does not touch.
    for more in ([], ["seeds=5"], ["B=1", "T=2", "p0=0.3"]):
        with pytest.raises(ValueError, match=refusal + r".*environment variable.*\n.*=\[own\]"):
            sweep(*OWN, *more, policies=own)
    assert contents(store) == before


SOURCE = """
import numpy as np
RARE = 0.5
class Own:
    def allocate(self, state):
        is_rare = state.stage == 0 and state.rng.random() < 0.1
        doubt = 1 / (1 + np.abs(state.log_odds))
        share = 1 if state.stages_left == 1 else RARE if is_rare else 0.5
        return share * state.budget_left * doubt / doubt.sum()
"""


@pytest.fixture
def edit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(source, name="edited"):
        (tmp_path / f"{name}.py").write_text(source)
        sys.modules.pop(name, None)
        importlib.invalidate_caches()

    yield write
    sys.modules.pop("edited", None)


def test_an_edit_is_checked_more_so_a_comment_passes_and_a_rare_branch_does_not(
    sweep, store, edit, capsys
):
    study = *OWN, "B=2", "T=2", "seeds=40", "policies=own", "+policy.own._target_=edited.Own"
    edit(SOURCE)
    sweep(*study)
    before = contents(store)
    for source, more, checked in (
        (SOURCE, [], 3),
        (SOURCE, ["check=7"], 7),
        (SOURCE, ["check=all"], 40),
        ("# A remark" + SOURCE, [], 20),
    ):
        edit(source)
        sweep(*study, *more)
        assert f"Checked {checked} stored trials of own" in capsys.readouterr().err
    assert contents(store) == before
    edit(SOURCE.replace("RARE = 0.5", "RARE = 0.25"))
    with pytest.raises(ValueError, match="Likely cause: its files have been edited"):
        sweep(*study)
    sweep(*study, "overwrite=[own]")
    assert "Erasing 40 trials of own" in capsys.readouterr().err


def test_our_own_policies_are_checked_but_not_in_their_last_digits(sweep, store):
    study = "policies=[na,olfc,dsb]", "p0=[0.1,0.3]"
    sweep(*study)
    rescale(store, "dsb", (0.3, 5.0), 2, 1 + 1e-12)
    run(*SMALL, *study, f"store='{store}'")
    rescale(store, "dsb", (0.3, 5.0), 2, 1 + 1e-7)

    def from_another_numpy(writer):
        runs = schema.decoded(writer.attributes, "provenance")
        runs[0]["versions"]["numpy"] = "1.99"
        writer.describe(provenance=runs)

    with pytest.raises(ValueError, match=r"Policy dsb has changed: at p0=0.3, B=5, T=2"):
        run(*SMALL, *study, f"store='{store}'")
    tamper(store, from_another_numpy)
    with pytest.raises(ValueError, match=r"made with numpy 1.99 \(now .*\n.*'overwrite=\[dsb\]'"):
        sweep(*study, "seeds=7")
    assert sweep(*study, "policies=[na,olfc]", "seeds=7").sizes["seed"] == 7


@pytest.mark.parametrize(("name", "label"), [("beta_objective", "olfc"), ("bound", "optimal")])
def test_what_our_policies_kept_is_checked(sweep, store, name, label):
    before = sweep(f"policies={label}")
    place = (0.1, 5.0)

    def change(writer):
        value = writer.read(name, place)[writer.axes["T"].index(2)]
        writer.add(place, 2, **{name: 1.001 * value})

    tamper(store, change)
    with pytest.raises(ValueError, match=f"Policy {label} has changed: at .*B=5, T=2, {name} was"):
        sweep(f"policies={label}")
    sweep(f"policies={label}", f"overwrite=[{label}]")
    assert sweep(f"policies={label}").equals(before)


def test_what_a_users_policy_kept_is_checked(sweep, tmp_path):
    file = tmp_path / "share.txt"

    class Tuned:
        def prepare(self, site):
            share = site.task(lambda B: float(file.read_text()) if B == 5 else 0.5, site.per_test)
            return site.keep("share", share).then(lambda kept: Doubtful(lambda: kept))

    file.write_text("0.5")
    sweep(*OWN, policies={"own": Tuned()})
    file.write_text("0.4")
    with pytest.raises(ValueError, match=r"B=5, T=\d, own_share was 0.5 and is now 0.4"):
        sweep(*OWN, policies={"own": Tuned()})


def test_a_changed_metric_is_blamed_and_overwritten_alone(sweep, tmp_path, capsys):
    file = tmp_path / "cost.txt"
    metrics = {"cost": lambda truth, decisions, state: float(file.read_text()) * truth.size}
    study = *OWN, "policies=[na]"
    file.write_text("1")
    sweep(*study, metrics=metrics)
    file.write_text("2")
    with pytest.raises(
        ValueError, match=r"Metric cost has changed: for na .* was 50 and is now 100"
    ):
        sweep(*study, metrics=metrics)
    file.unlink()
    with pytest.raises(ValueError, match=r"Metric cost has .* it now fails .*FileNotFoundError"):
        sweep(*study, metrics=metrics)
    file.write_text("2")
    assert (sweep(*study, "overwrite=[cost]", metrics=metrics)["cost"] == 100).all()
    assert "Erasing the metric cost from 8 trials" in capsys.readouterr().err
    sweep(*study, "overwrite=true", "B=1")
    assert ".zarr: 8 trials of na\nRunning" in capsys.readouterr().err


def test_an_edited_metric_is_refused_if_no_policy_of_the_study_can_check_it(sweep, edit):
    study, source = (
        (*OWN, "+metrics.m._target_=edited.m"),
        "def m(truth, decisions, state): return ",
    )
    edit(source + "1")
    sweep(*study, "policies=[na]")
    edit(source + "2")
    with pytest.raises(ValueError, match="cannot be checked unless policies includes na"):
        sweep(*study, "policies=[dsb]")
    edit(source + "1  # A remark")
    assert sweep(*study, "policies=[na,dsb]")["m"].max() == 1


def test_a_policy_that_is_not_reproducible_is_told_so_and_can_go_on_unchecked(sweep):
    own = {"own": Doubtful(lambda: np.random.default_rng().uniform(0.1, 0.9))}
    sweep(*OWN, policies=own)
    with pytest.raises(ValueError, match=r"Policy own is not reproducible: .*T=3.*check=0"):
        sweep(*OWN, "seeds=5", policies=own)
    runs = json.loads(sweep(*OWN, "seeds=5", "check=0", policies=own).attrs["provenance"])
    assert (runs[-1]["checked"], runs[-1]["trials"]) == (0, 4)


def test_a_mend_keeps_older_trials_and_later_changes_are_still_refused(sweep, store, tmp_path):
    file = tmp_path / "shares.txt"

    def share():
        return float(file.read_text().split()[int(np.random.random() < 0.2)])  # noqa: NPY002

    study, own = (*OWN, "seeds=8"), {"own": Doubtful(share)}
    file.write_text("0.5 broken")
    with pytest.raises(RuntimeError, match="failed"):
        sweep(*study, policies=own)
    before = load(store)["risk"]
    file.write_text("0.4 broken")
    with pytest.raises(ValueError, match="Policy own has changed"):  # That mends nothing.
        sweep(*study, policies=own)
    file.write_text("0.4 0.4")
    with pytest.warns(UserWarning, match="has changed since it failed"):
        after = sweep(*study, policies=own)
    assert after["risk"].where(before.notnull()).equals(before)
    assert summarize(sweep(*study, "seeds=9", "check=all", policies=own))["mended"].all()
    file.write_text("0.3 0.3")
    with pytest.raises(ValueError, match="Policy own has changed"):
        sweep(*study, policies=own)


def test_a_store_of_the_second_release_extends_with_policies_that_draw_globally(
    client, tmp_path, edit
):
    shutil.copytree(ROOT / "tests" / "config" / "second-own", tmp_path, dirs_exist_ok=True)
    source = (tmp_path / "second_policy.py").read_text()

    def study(source, weights, *more):
        edit(source, "second_policy")
        given = {"given": as_in_a_notebook(source)(np.array(weights))}
        overrides = "+experiment=own", "store=own.zarr", "seeds=3", *more
        return run(*overrides, client=client, policies=given)

    def as_in_a_notebook(source):
        exec(source, namespace := {"__name__": "__main__"})
        return namespace["Haphazard"]

    before = load("own.zarr")
    with pytest.raises(ValueError, match=r"(?s)Policy own has changed.*=\[own,tuned,given\]"):
        study(source.replace("SHARE = 0.5", "SHARE = 0.6"), [3.0, 1.0])
    with pytest.raises(ValueError, match=r"(?s)Policy given has changed.*=\[given\]"):
        study(source, [3.0, 2.0])
    after = study(source, [3.0, 1.0])
    assert after.sel(seed=[0, 1]).equals(before)
    assert after.equals(study(source, [3.0, 1.0], "store=new.zarr"))


@dataclass(frozen=True)
class LaterSpec(TwoGroupSpec):
    added: float = 1.5


def test_a_setting_that_a_later_release_adds_has_its_default(sweep, store, monkeypatch):
    sweep("policies=[dsb]", "B=2")
    tamper(store, lambda writer: writer.describe(policies={"dsb": {}}))
    sweep("policies=[dsb]", "B=2", "seeds=7")
    monkeypatch.setitem(MODELS, "two_group", f"{__name__}:LaterSpec")
    assert migrate.settings(load(store).attrs)["model.added"] == 1.5


def test_code_that_all_policies_share_is_guarded_like_a_policy(client, store, edit, capsys):
    study = set_up_here(*SMALL, "policies=[na]", "B=2", "seeds=30", f"store='{store}'").study

    def run_with(source, **arguments):
        edit(source)
        sys.path.insert(0, ".")
        try:
            code = register("truth", importlib.import_module("edited").Own(), arguments)
        finally:
            sys.path.remove(".")
        run_study(replace(study, shared_code={"truth": code}), client)
        return capsys.readouterr().err

    run_with(SOURCE, rate=1)
    assert "Checked 3 stored trials" in run_with(SOURCE, rate=1)
    assert "Checked 20 stored trials" in run_with("# A remark" + SOURCE, rate=1)
    with pytest.raises(ValueError, match=r"truth.rate=1 \(now 2\)"):
        run_with(SOURCE, rate=2)
