import pytest
import yaml

from pipeline import sweep
from pipeline.config.cluster import cluster_spec
from pipeline.config.compose import BUILT_IN, compose_config, user_folders
from pipeline.config.overrides import jobs_of


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def experiment(tmp_path):
    def write(text, name="mine"):
        folder = tmp_path / 'the "lab", é [1]'
        (folder / "experiment").mkdir(parents=True)
        file = folder / "experiment" / f"{name}.yaml"
        file.write_text(f"# @package _global_\n{text}\n", encoding="utf-8")
        return f"--config-dir={folder}", f"+experiment={name}"

    return write


@pytest.fixture
def shown(capsys):
    def show(*arguments):
        assert sweep.main([*arguments, "--cfg", "job"]) == 0, capsys.readouterr().err
        return list(yaml.safe_load_all(capsys.readouterr().out))

    return show


@pytest.mark.parametrize(
    ("habit", "remedy"),
    [
        ("hydra.run.dir=out", "store=PATH"),
        ("hydra.sweep.dir=out/${now:%H}", "store=PATH"),
        ("hydra.searchpath=[file://x]", "--config-dir"),
        ("-m +hydra.sweeper.params={seed:1}", "--multirun"),
        ("hydra.job.chdir=true", "current folder"),
        ("hydra/launcher=joblib", "cluster="),
        ("++hydra.verbose=true", "leave it out"),
        ("--config-name mine", "+experiment=NAME"),
        ("-cp=conf", "--config-dir"),
        ("--info", "--cfg job"),
        ("--cfg hydra", "--cfg job"),
        ("--resolve", "--cfg job"),
        ("store=${hydra:runtime.output_dir}/s.zarr", "${oc.env:PWD}"),
        ("store=a.zarr,b.zarr", "--multirun"),
    ],
)
def test_a_habit_that_cannot_work_is_refused_with_the_way_here(habit, remedy, capsys):
    assert sweep.main(habit.split()) == 2
    assert remedy in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("hydra: {run: {dir: out}}", "store=PATH"),
        ("hydra:\n  sweeper:\n    params:\n      seed: 1,2", "--multirun"),
        ("hydra: {searchpath: [x]}", "--config-dir"),
        ("defaults:\n  - override /hydra/launcher: joblib", "cluster="),
    ],
)
def test_so_is_one_in_a_file(experiment, text, remedy, capsys):
    assert sweep.main(experiment(text)) == 2
    errors = capsys.readouterr().err
    assert remedy in errors
    assert "mine.yaml" in errors


def test_habits_that_ask_for_what_is_already_so_work(shown, experiment):
    quiet = "hydra.run.dir=.", "hydra.output_subdir=null", "hydra/job_logging=disabled"
    own = experiment("hydra: {job: {chdir: false}}\nmodel: {n: 7}", name="été")
    assert shown(*own, *quiet, "--resolve", "-p", "model")[0]["n"] == 7


@pytest.mark.parametrize(
    "path",
    [
        *("résultats.zarr", "my runs/a (1).zarr", "B[1,3].zarr", "[new] a.zarr", "a,b.zarr"),
        *(
            "Bob's.zarr",
            "B=1;{x}#2.zarr",
            "結果/😀.zarr",
            r"C:\Users\é\s.zarr",
            "s3://b/é [1].zarr",
        ),
    ],
)
def test_a_path_is_a_path(path):
    keys = "store", "data.readings", "model.priors", "cluster.tls.ca", "+policy.own.file"
    config = compose_config(["cluster=remote", *(f"{key}={path}" for key in keys)], [])
    assert config["store"] == config["data"]["readings"] == config["model"]["priors"] == path
    assert config["cluster"]["tls"]["ca"] == config["policy"]["own"]["file"] == path


@pytest.mark.parametrize(
    ("written", "meant"),
    [("2024", "2024"), ("'é,1.zarr'", "é,1.zarr"), (r"a\ b", "a b"), ("é (${name})", "é (quick)")],
)
def test_quotes_escapes_and_interpolations_keep_their_meaning(written, meant):
    assert compose_config([f"store={written}"], [])["store"] == meant


def test_a_multirun_shows_the_stores_that_it_would_write(shown):
    jobs = shown("-m", "store=é [1,2].zarr", "model.noise_var=1,2", "truth.p0=0.2,0.3")
    assert [job["store"] for job in jobs] == [
        f"é [1,2]_noise_var-{v}_truth.p0-{p}.zarr" for v in (1, 2) for p in (0.2, 0.3)
    ]
    jobs = shown("-m", "data.readings=é 1.csv,é (1).csv", "data.where.model=a/b,a-b")
    assert [job["data"]["readings"] for job in jobs[::2]] == ["é 1.csv", "é (1).csv"]
    assert len({job["store"] for job in jobs}) == 4


def test_a_jobs_overrides_compose_alone():
    jobs = jobs_of(["truth.means.args=[2,1],[1,2]", "store=a [1,2].zarr"])
    configs = [compose_config(overrides, []) for overrides, _ in jobs]
    assert [config["truth"]["means"]["args"] for config in configs] == [[2, 1], [1, 2]]
    assert configs[0]["store"] == "a [1,2].zarr"


@pytest.mark.parametrize("plus", ["", "+"])
def test_open_sections_take_any_key(plus):
    overrides = (
        *("truth.mu1=2", "metrics.top._target_=lab.top", "data.columns={item:Gène,value:[a,b]}"),
        *("data.columns.stage=Round (1)", "data.where.Sepal.Größe 2=é", "data.where.2nd=1"),
    )
    config = compose_config([plus + text for text in overrides], [])
    assert config["truth"]["mu1"] == 2
    assert config["metrics"] == {"top": {"_target_": "lab.top"}}
    assert config["data"]["columns"] == {"item": "Gène", "value": ["a", "b"], "stage": "Round (1)"}
    assert config["data"]["where"] == {"Sepal.Größe 2": "é", "2nd": 1}


@pytest.mark.parametrize(
    ("written", "seconds"), [("12:00:00", 43_200), ("30:00", 1800), ("90", 5400), ("1-00", 86_400)]
)
def test_an_unquoted_wall_time_means_what_it_does_to_slurm(experiment, written, seconds):
    folder, own = experiment(f"cluster:\n  options:\n    walltime: {written}  # at most")
    folders = user_folders(folder.partition("=")[2])
    for override in (own, f"cluster.options.walltime={written}"):
        options = cluster_spec(
            compose_config(["cluster=slurm", override], folders)["cluster"]
        ).options
        assert str(options["walltime"]) == written
        assert options["worker_extra_args"][1] == f"{0.85 * seconds:.0f}s"


def test_help_lists_the_keys_of_every_model(capsys):
    with pytest.raises(SystemExit):
        sweep.main(["--help"])
    shown = capsys.readouterr().out
    for file in BUILT_IN.glob("model/*.yaml"):
        part = shown.split(f"with model={file.stem}:")[1].split("\n\n")[0]
        keys = set(yaml.safe_load(file.read_bytes())) - {"family"}  # `model=` sets that.
        assert all(f"model.{key}:" in part for key in keys)


@pytest.mark.parametrize(
    ("override", "values"),
    [
        ("B=range(1,4)", [1, 2, 3]),
        ("B=[range(1,4)]", [1, 2, 3]),
        ("T=range(2,7,2)", [2, 4, 6]),
        ("p0=range(0.1,0.4,0.1)", [0.1, 0.2, 0.3]),
        ("policy.ds.T=range(2,4)", [2, 3]),
        ("vary.model.mu1=range(1,3)", [1, 2]),
    ],
)
def test_a_range_on_an_axis_is_its_values(shown, override, values):
    assert shown(override, "-p", override.partition("=")[0]) == [values]


def test_a_range_works_in_a_file_and_still_sweeps_in_a_multirun(shown, experiment, capsys):
    assert shown(*experiment("B: range(1, 4)"), "-p", "B") == [[1, 2, 3]]
    assert [job["B"] for job in shown("-m", "B=range(1,3)")] == [1, 2]
    assert sweep.main(["B=range(4,1)"]) == sweep.main(["B=range(1,1000000000)"]) == 2
    assert capsys.readouterr().err.count("from 1 to 10,000 values") == 2


@pytest.mark.parametrize("choice", ["policy=mine", "+policy=mine", "+experiment=it"])
@pytest.mark.parametrize(
    "text",
    [
        "mine: {_target_: lab.Top, share: 0.2}",
        "_target_: lab.Top\nshare: 0.2",
        "defaults: [builtin]\nmine: {_target_: lab.Top, share: 0.2}",
    ],
)
def test_a_users_policy_file_joins_the_built_in_ones(shown, tmp_path, choice, text):
    for group in ("policy", "experiment"):
        (tmp_path / "conf" / group).mkdir(parents=True)
    (tmp_path / "conf" / "policy" / "mine.yaml").write_text(text)
    (tmp_path / "conf" / "experiment" / "it.yaml").write_text(
        "# @package _global_\ndefaults: [{override /policy: mine}]\npolicies: [dsb, mine]"
    )
    (config,) = shown(choice)
    assert config["policy"]["mine"] == {"_target_": "lab.Top", "share": 0.2}
    assert config["policy"]["dsb"]["decay"] == 0.75
    assert config["policies"][-2:] == ["dsb", "mine"]
    assert shown(choice, "policies=[na]", "-p", "policies") == [["na"]]
