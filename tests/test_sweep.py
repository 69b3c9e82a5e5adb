"""The command, as a user meets it."""

import os
import pty
import subprocess
import sys
import zipfile

from pipeline import load
from tests.support import ROOT, SMALL, assert_same_bits, command, finished_trials


def test_a_wheel_runs_from_any_folder_and_finds_the_users_experiment(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    work = tmp_path / "work"
    (work / "conf" / "experiment").mkdir(parents=True)
    (work / "conf" / "experiment" / "mine.yaml").write_text(
        "# @package _global_\ndefaults: [fig1, _self_]\nname: mine\nseeds: 3\n"
    )
    installed = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    where = [sys.executable, "-c", "from pipeline.config.compose import BUILT_IN; print(BUILT_IN)"]
    assert str(tmp_path / "site") in subprocess.check_output(
        where, cwd=work, env=installed, text=True
    )
    done = command("sweep", "+experiment=mine", "cluster.workers=1", cwd=work, env=installed)
    assert done.returncode == 0, done.stderr
    assert "Store:   results/mine.zarr" in done.stdout
    assert "Dashboard: http://127.0.0.1" in done.stderr
    assert "arning" not in done.stderr
    assert (work / "results" / "mine-figures" / "fig1.pdf").exists()
    assert sorted(path.name for path in work.iterdir()) == ["conf", "results"]


def test_multirun_gives_a_store_a_job(tmp_path, client):
    remote = "cluster=remote", f"cluster.address={client.scheduler.address}"
    done = command(
        "sweep", "--multirun", *SMALL, "policies=[na]", "model.noise_var=1,2", *remote, cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    stores = sorted((tmp_path / "results").iterdir())
    assert [store.name for store in stores] == ["quick_noise_var-1.zarr", "quick_noise_var-2.zarr"]
    quiet, noisy = load(stores).risk.mean("seed").transpose("noise_var", ...)
    assert (quiet < noisy).all()


def test_a_script_without_a_main_guard_runs_once(tmp_path, undisturbed_small):
    script = f"import pipeline\nprint('started')\npipeline.run(*{SMALL!r}, 'store=s.zarr')\n"
    (tmp_path / "script.py").write_text(script)
    assert (
        subprocess.check_output([sys.executable, "script.py"], cwd=tmp_path, text=True)
        == "started\n"
    )
    assert_same_bits(load(tmp_path / "s.zarr"), undisturbed_small)


def test_a_terminal_gets_a_bar(tmp_path, client):
    screen, terminal = pty.openpty()
    remote = "cluster=remote", f"cluster.address={client.scheduler.address}"
    arguments = [sys.executable, "-m", "pipeline.sweep", *SMALL, *remote]
    environment = os.environ | {"TERM": "xterm", "PYTHONUTF8": "1"}
    with subprocess.Popen(
        arguments, cwd=tmp_path, env=environment, stderr=terminal, stdout=subprocess.PIPE
    ):
        os.close(terminal)
        shown = b""
        while b"Ran 48 trials" not in shown:
            shown += os.read(screen, 4096)
    os.close(screen)
    assert "━" in shown.decode(errors="ignore")
    assert b"of 48 trials" in shown


def test_help_lists_the_experiments_and_keys():
    shown = command("sweep", "--help").stdout
    assert all(
        word in shown for word in ("frontier", "precision:", "model.miss_cost:", "--multirun")
    )


def test_figures_that_cannot_be_drawn_cost_no_trials(tmp_path):
    study = *SMALL, "policies=[na]", "figures=[errors]", "store=s.zarr", "cluster.workers=1"
    done = command("sweep", *study, cwd=tmp_path, env=os.environ | {"MPLBACKEND": "bogus"})
    assert done.returncode != 0
    assert "bogus" in done.stderr
    assert finished_trials(tmp_path / "s.zarr") == 2 * 6


def test_a_temporary_folder_too_deep_for_a_socket_does_not_stop_the_workers(store, tmp_path):
    (deep := tmp_path / ("deep" * 30)).mkdir()
    study = "policies=[na]", "B=1", "seeds=2", "figures=[]", f"store={store.name}"
    done = command("sweep", *study, cwd=store.parent, env=os.environ | {"TMPDIR": str(deep)})
    assert done.returncode == 0, done.stderr
    assert finished_trials(store) == 2


def test_a_policys_exit_handler_runs_on_its_worker(tmp_path):
    (tmp_path / "tidy.py").write_text(
        "import atexit, pathlib\n"
        "class Tidy:\n"
        "    def allocate(self, state):\n"
        "        atexit.register(pathlib.Path('tidied').touch)\n"
        "        return [state.budget_left / state.n] * state.n\n"
    )
    study = "+policy.tidy._target_=tidy.Tidy", "policies=[tidy]", "B=1", "seeds=2", "figures=[]"
    assert command("sweep", *study, "cluster.workers=1", cwd=tmp_path).returncode == 0
    assert (tmp_path / "tidied").exists()
