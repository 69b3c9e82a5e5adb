import subprocess
import sys

import pytest

from pipeline import run, sweep
from pipeline.config.compose import BUILT_IN, compose_config
from pipeline.config.validate import study_of


def study(*overrides):
    return study_of(compose_config(overrides, []), overrides, [], {})


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("p0=1.5", "p0 must be a number from 0 to 1, not 1.5"),
        ("p0=[]", "p0 is empty"),
        ("B=[1,-2]", "B must be a number from 0"),
        ("B=nan", "B must be a number from 0"),
        ("model.var1=-1", "model.var1 must be a number from 0"),
        ("model.var0=nan", "model.var0 must"),
        ("model.noise_var=0", "model.noise_var must be a number above 0"),
        ("T=0", "T must be a whole number from 1"),
        ("T=[1.5]", "T must be a whole number"),
        ("seeds=true", "seeds must be a whole number"),
        ("policies=[olcf]", "did you mean 'olfc'"),
        ("policies=[st-1.5]", "policy.st.rho must"),
        ("policy=olfc", "policies="),
        ("sedes=3", "did you mean 'seeds'"),
        ("+sedes=3", "did you mean 'seeds'"),
        ("n=100", "did you mean 'model.n'"),
        ("model.nosie_var=2", "did you mean 'model.noise_var'"),
        ("+policy.ds.decy=1", "did you mean 'policy.ds.decay'"),
        ("+experiment=fig9", "there is no experiment 'fig9'"),
        ("experiment=fig3", "+experiment=fig3"),
        ("cluster=slrum", "did you mean 'slurm'"),
        ("cluster=remote", "cluster.address is needed"),
        ("cluster=remote cluster.address=tls://127.0.0.1:1", "cluster.tls.ca"),
        ("cluster=slurm cluster.options.walltime=soon", "walltime must look like"),
        ("cluster._target_=absent.Cluster", "cannot be imported"),
        ("cluster.workers=0", "cluster.workers must"),
        ("model.n=1e9", "model.n must be a whole number from 1 to 1,000,000"),
        ("+experiment=fig3 seeds=1e6", "lower seeds"),
        ("policies=[optimal] T=13", "use olfc"),
        ("B=1,2", "'B=[1,2]'"),
        ("B=[1,2", "cannot read"),
        ("store=/dev/null/s.zarr", "is not a folder"),
        ("store=/proc/s.zarr", "cannot be written"),
        ("model.priors=absent.csv", "absent.csv"),
        ("+experiment=replay", "data.readings is needed"),
        ("+policy.own._target_=absent.Own policies=[own]", "cannot be built"),
        ("rerun=[na]", "rerun must be"),
        ("overwrite=[st]", "overwrite"),
        ("precision=5", "precision must"),
    ],
)
def test_bad_input_gets_one_short_message_and_touches_nothing(overrides, message, capsys, tmp_path):
    assert sweep.main(overrides.split()) == 2
    output, errors = capsys.readouterr()
    assert message in errors
    assert (output, errors.count("\n")) == ("", 1)
    assert len(errors) < 300
    with pytest.raises(ValueError, match=message.replace("+", r"\+").replace("[", r"\[")):
        run(*overrides.split())
    assert list(tmp_path.iterdir()) == []


def test_natural_spellings_just_work():
    found = study("model.n=1e4", "p0=0.1", "T=3.0", "policies=stb", "B=[2,2.0,0.30000000000000004]")
    assert (found.model.n, found.p0, found.B) == (10_000, (0.1,), (2, 0.3))
    assert [(p.label, p.stages) for p in found.policies][::4] == [
        ("stb-0.5", (3,)),
        ("stb-0.9", (3,)),
    ]


def test_fig3_is_the_full_study():
    fig3 = study("+experiment=fig3")
    assert (fig3.model.n, fig3.seeds, fig3.p0) == (10_000, 200, (0.5, 0.1, 0.01))
    assert fig3.B == (0.1, 0.2, 0.3, 0.5, 1, 2, 3, 5, 10, 20, 30, 50, 100)
    assert sum(len(policy.stages) for policy in fig3.policies) == 1 + 3 + 12 * 11
    for name in ("fig2", "frontier"):
        other = study(f"+experiment={name}")
        assert (other.p0, other.B, other.store) == (fig3.p0, fig3.B, f"results/{name}.zarr")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("fig3", "# @package _global_\nseeds: 3\n", "rename it"),
        ("mine", "seeds: 3\n", "@package _global_"),
        ("mine", "# @package _global_\nsedes: 3\n", "did you mean 'seeds'"),
        ("mine", "# @package _global_\nB: [1,\n", "mine.yaml"),
    ],
)
def test_mistakes_in_a_users_experiment_are_not_ignored(tmp_path, name, content, message):
    (tmp_path / "own" / "experiment").mkdir(parents=True)
    (tmp_path / "own" / "experiment" / f"{name}.yaml").write_text(content)
    with pytest.raises(ValueError, match=message):
        run(f"+experiment={name}", config_dir="own")


def test_a_callers_own_hydra_is_left_as_it_was():
    import hydra

    with hydra.initialize_config_dir(str(BUILT_IN / "model"), version_base="1.3"):
        assert study("seeds=3").seeds == 3
        assert hydra.compose("paper").n == 10_000


def test_a_refusal_does_not_wait_for_the_numerical_stack():
    code = (
        "import sys; from pipeline.sweep import main; main(['p0=2']);"
        "print([m for m in ('numpy', 'dask', 'zarr') if m in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).stdout.strip() == b"[]"
