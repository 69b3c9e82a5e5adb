"""What users of other Hydra applications try, and the way to do each here."""

from collections.abc import Mapping
from typing import Any

from pipeline.common.errors import InputError

_OUTPUT = "a study's only output is its store and figures, which store=PATH places"
_FOLDER = "name the folder of your own configs with --config-dir DIR"
_SWEEP = "sweep on the command line, as in --multirun model.noise_var=1,2"
_INSTEAD = {
    "run": _OUTPUT,
    "sweep": _OUTPUT,
    "output_subdir": _OUTPUT,
    "job": "name= names a study, store= places it, and paths start from the current folder",
    "searchpath": _FOLDER,
    "sweeper": _SWEEP,
    "mode": _SWEEP,
    "launcher": "trials run on Dask, so choose cluster=local, remote or slurm",
}
# These ask for no folder, no change of folder and no log, which is how it is here.
_ALREADY_SO = {
    "hydra.run.dir": (".", "./"),
    "hydra.job.chdir": ("false",),
    "hydra.output_subdir": ("null", "none"),
    "hydra.job_logging": ("disabled", "none"),
    "hydra.hydra_logging": ("disabled", "none"),
}
FLAGS = {
    ("--config-name", "-cn"): "save the file as conf/experiment/NAME.yaml, with the first line "
    "'# @package _global_', and pass +experiment=NAME",
    ("--config-path", "-cp"): _FOLDER,
    ("--info", "-i", "--hydra-help"): "--help lists the keys, and --cfg job shows their values",
    ("--shell-completion", "-sc"): "--help lists the keys",
    ("--experimental-rerun",): "the same command resumes a study, and rerun= repeats one trial",
}
INTERPOLATION = (
    "${hydra:...} is not available here. Paths start from the current folder, which is also "
    "${oc.env:PWD}; ${name} is the study's name; and --multirun names each job's store by itself"
)


def check_hydra_key(key: str, value: Any, where: str = "") -> None:
    """Refuses any of Hydra's own settings that would otherwise be ignored."""
    if isinstance(value, Mapping):
        for inner, each in value.items():
            check_hydra_key(f"{key}.{inner}", each, where)
        return
    dotted = key.replace("/", ".")
    if str(value).lower() not in _ALREADY_SO.get(dotted, ()):
        topic = f"{dotted}.".split(".")[1]
        instead = _INSTEAD.get(topic, "leave it out. Messages go to stderr, and --help lists keys")
        raise InputError(f"{key}{where} has no effect here; {instead}")
