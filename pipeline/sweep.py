"""Run a study: `python -m pipeline.sweep +experiment=fig3`."""

import argparse
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from pipeline.common.errors import InputError, StudyError
from pipeline.common.redaction import redacted
from pipeline.common.terminal import as_process, exit_status, say
from pipeline.common.version import VERSION
from pipeline.config.compose import BUILT_IN, compose_config, user_folders
from pipeline.config.habits import FLAGS
from pipeline.config.overrides import jobs_of, variations_of
from pipeline.config.validate import study_of
from pipeline.study.spec import Study

# The numerical stack is imported inside the functions, so that bad input is refused at once.
if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

    from pipeline.models.grid.groups.likelihood import Likelihood
    from pipeline.study.rounds import Tally


def run(
    *overrides: str,
    client: "Client | None" = None,
    policies: Mapping[str, object] | None = None,
    config_dir: str | Path | None = None,
    metrics: Mapping[str, Callable[..., float]] | None = None,
    likelihood: "Likelihood | None" = None,
) -> "xr.Dataset":
    """Run the study that these overrides describe, as the command would, and load its store.

    With "rerun=[policy,p0,B,T,seed]", the result is that one trial: its scores, `stage_units`,
    `stage_readings` and `stage_log_odds` by (stage, test), and `truth` and `decision` by test.

    Args:
        overrides: as on the command line, such as "+experiment=fig3" and "seeds=50".
        client: a Dask client to use and leave open, instead of the config's cluster.
        policies: policy objects of your own by label, which join those in the config.
        config_dir: a folder with your own `experiment/`, `policy/` and other config groups.
        metrics: functions of (truth, decisions, state) by name, which join those in the config.
        likelihood: one of your own for "model=groups", in place of `model.likelihood`.

    Raises:
        ValueError: for bad input, before any work is done.
        RuntimeError: if trials failed or the cluster was lost. Finished trials are stored.
    """
    if not all(isinstance(override, str) for override in overrides):
        raise InputError('each override is one string, as in run("seeds=50", "B=[1,10]")')
    if likelihood is not None and not any(each.startswith("model=") for each in overrides):
        overrides = "model=groups", *overrides
    folders = user_folders(config_dir)
    jobs = _with_variations(compose_config(overrides, folders), overrides, folders)
    studies = [study_of(*job, folders, policies or {}, metrics, likelihood) for job in jobs]
    study = studies[0]

    import xarray as xr

    from pipeline.common.usercode.randomness import preserved
    from pipeline.simulation.trace import Trace
    from pipeline.store.reader import load
    from pipeline.study.runner import raise_failures, rerun_trial

    if study.rerun is not None:
        scores = rerun_trial(study, study.rerun, trace := Trace())
        trial = xr.Dataset({**trace.variables(), **scores}, vars(study.rerun))
        return trial.assign_coords({name: range(size) for name, size in trial.sizes.items()})
    with preserved():  # Dask draws from `random`.
        for each, tally in zip(studies, _run_all(studies, client), strict=True):
            raise_failures(each, tally, from_python=True)
        return load([each.store for each in studies] if studies[1:] else study.store)


def _with_variations(
    config: dict[str, Any], overrides: Sequence[str], folders: Sequence[Path]
) -> list[tuple[dict[str, Any], Sequence[str]]]:
    """The config with its overrides, and then the same for each value under `vary`."""
    jobs = [(config, overrides)]
    for override, suffix in variations_of(config) if config.get("rerun") is None else ():
        varied = compose_config([*overrides, override], folders)
        jobs.append(
            (varied | {"store": _suffixed(config["store"], suffix)}, [*overrides, override])
        )
    return jobs


def _suffixed(store: Any, suffix: str) -> str:
    return f"{str(store).rstrip('/').removesuffix('.zarr')}{suffix}.zarr"


def _run_all(studies: Sequence[Study], client: "Client | None" = None) -> list["Tally"]:
    """A study's variations share one cluster."""
    from pipeline.study.runner import run_study

    if client or not studies[1:]:
        return [run_study(study, client) for study in studies]

    from pipeline.runtime.cluster import connect
    from pipeline.runtime.signals import deferred_signals
    from pipeline.study.setup import set_up

    for study in studies:  # Bad input is refused before a cluster starts.
        set_up(study)
    tallies = []
    with deferred_signals() as check_signals, connect(studies[0].cluster) as shared:
        for study in studies:
            check_signals()
            tallies.append(run_study(study, shared))
    return tallies


def _sweep(arguments: argparse.Namespace) -> None:
    if arguments.cfg in ("hydra", "all"):
        raise InputError("Hydra's own settings have no effect here; --cfg job shows the study's")
    if (arguments.resolve or arguments.package) and not arguments.cfg:
        raise InputError("--resolve and --package go with --cfg job")
    folders = user_folders(arguments.config_dir)
    jobs = jobs_of(arguments.overrides) if arguments.multirun else [(arguments.overrides, "")]
    configs = [compose_config(overrides, folders) for overrides, _ in jobs]
    if len({str(config.get("store")) for config in configs}) < len(configs):
        for config, (_, suffix) in zip(configs, jobs, strict=True):
            config["store"] = _suffixed(config["store"], suffix)
    if arguments.cfg:
        shown = [_part(redacted(config), arguments.package) for config in configs]
        style: Any = {"sort_keys": False, "default_flow_style": None, "allow_unicode": True}
        print(yaml.safe_dump_all(shown, None, **style), end="")
        return
    flags = [f"--config-dir={arguments.config_dir}"] if arguments.config_dir else []

    def study(config: dict[str, Any], given: Sequence[str]) -> Study:
        return replace(study_of(config, given, folders, {}), overrides=(*flags, *given))

    studies = [
        [study(*job) for job in _with_variations(config, overrides, folders)]
        for config, (overrides, _) in zip(configs, jobs, strict=True)
    ]
    failed = 0
    for variations in studies:
        try:
            _run_and_report(variations)
        except StudyError as error:
            if len(studies) == 1:
                raise
            say(f"error: {error}")
            failed += 1
    if failed:
        raise StudyError(f"{failed} of {len(studies)} jobs failed")


def _part(config: Any, package: str | None) -> Any:
    for key in package.split(".") if package not in (None, "_global_") else ():
        if not isinstance(config, dict) or key not in config:
            raise InputError(f"--package {package} is not a key; --cfg job alone shows them all")
        config = config[key]
    return config


def _run_and_report(studies: Sequence[Study]) -> None:
    from pipeline.reporting.presentation import present
    from pipeline.study.runner import raise_failures, rerun_trial

    study = studies[0]
    if study.rerun is not None:
        for name, value in rerun_trial(study, study.rerun).items():
            print(f"{name}: {value}")
        return
    tallies = _run_all(studies)
    present([each.store for each in studies], study.figures)
    for each, tally in zip(studies, tallies, strict=True):
        raise_failures(each, tally)


_PURPOSE = """\
Run a study: simulate policies that share a measurement budget among many yes/no tests, and
compare their errors. The results go into a store, and the same command resumes or extends it.

example:
  python -m pipeline.sweep 'policies=[na,olfc]' 'B=[1,10]' T=3 seeds=100 name=mine"""
_FILES = """\
files of settings, built in or under ./conf:
  +experiment=NAME  a whole study, such as
                    {experiments}
  model=NAME        one of the models below; the default is paper
  policy=NAME       adds your own policies, from conf/policy/NAME.yaml
  cluster=NAME      local (the default) or slurm, with cluster.workers=N;
                    or remote, with cluster.address=ADDRESS

keys and their defaults (give them as key=value; --cfg job shows all):
"""


def _key_lines(file: Path, prefix: str = "") -> str:
    lines = file.read_text(encoding="utf-8").split("_self_\n")[-1].splitlines()
    shown = (line for line in lines if line and not line.startswith(("#", "family:")))
    return "\n".join(f"  {'' if line[0] == ' ' else prefix}{line}" for line in shown)


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    experiments = ", ".join(sorted(path.stem for path in BUILT_IN.glob("experiment/*.yaml")))
    keys = _key_lines(BUILT_IN / "config.yaml") + "".join(
        f"\n\nwith model={file.stem}:\n{_key_lines(file, 'model.')}"
        for file in sorted(BUILT_IN.glob("model/*.yaml"))
    )
    parser = argparse.ArgumentParser(
        "python -m pipeline.sweep",
        description=_PURPOSE,
        epilog=_FILES.format(experiments=experiments) + keys,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=VERSION)
    parser.add_argument(
        "overrides", nargs="*", metavar="key=value", help="a setting; quote a list, as in 'B=[1,3]'"
    )
    parser.add_argument(
        "-m",
        "--multirun",
        action="store_true",
        help="run a study for each value in key=a,b, each into its own store",
    )
    parser.add_argument(
        "-cd", "--config-dir", metavar="DIR", help="the folder of your settings (default: ./conf)"
    )
    parser.add_argument(
        "-c",
        "--cfg",
        choices=["job", "hydra", "all"],
        metavar="job",
        help="print all the settings, and run nothing",
    )
    parser.add_argument(
        "-p", "--package", metavar="KEY", help="with --cfg job, print only those under this key"
    )
    parser.add_argument("--resolve", action="store_true", help=argparse.SUPPRESS)  # Always so.
    parser.add_argument("-r", "--run", action="store_true", help=argparse.SUPPRESS)
    for word in sys.argv[1:] if argv is None else argv:
        for flags, instead in FLAGS.items():
            if (flag := word.partition("=")[0]) in flags:
                raise InputError(f"{flag} is not used here; {instead}")
    return parser.parse_intermixed_args(argv)


def main(argv: Sequence[str] | None = None) -> int:
    return exit_status(lambda: _sweep(_arguments(argv)))


if __name__ == "__main__":
    as_process(main)
