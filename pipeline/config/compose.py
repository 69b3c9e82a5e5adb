"""Hydra's part: from overrides and config folders to plain dictionaries, one a job."""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException, MissingConfigException
from omegaconf import OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from pipeline.common.errors import InputError
from pipeline.common.fields import unknown
from pipeline.common.redaction import is_secret, remember, remember_all, scrub
from pipeline.config.habits import INTERPOLATION
from pipeline.config.overrides import GROUPS, for_hydra, unmasked, with_ranges_listed
from pipeline.config.user_files import search_path
from pipeline.policies.catalogue import POLICIES, family_of

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the folder inside the package; a checkout has it at the top.
BUILT_IN = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_PUBLIC_KEYS = ("policies", "figures", "p0", "B", "T", "seeds", "seed", "model", "truth")


def user_folders(config_dir: str | Path | None) -> list[Path]:
    """Where the user's own config groups are: the folder given, or else ./conf and the current."""
    if config_dir is not None and not Path(config_dir).is_dir():
        raise InputError(f"--config-dir {config_dir} is not a folder")
    candidates = [Path(config_dir)] if config_dir is not None else [Path("conf"), Path()]
    folders = [path.resolve() for path in candidates if path.is_dir()]
    return [folder for folder in folders if folder != BUILT_IN.resolve()]


def compose_config(overrides: Sequence[str], folders: Sequence[Path]) -> dict[str, Any]:
    """The resolved config. Raises InputError in place of each of Hydra's errors.

    Its credentials are remembered, so that messages and stores leave them out.
    """
    parsed = for_hydra(overrides)
    for override in parsed:
        _refuse_shadowing(override, folders)
    lines = [str(override.input_line) for override in parsed]
    try:
        with _own_hydra():
            searched = ",".join(map(search_path, folders))
            composed = compose("config", [*lines, f"hydra.searchpath=[{searched}]"])
            written = unmasked(OmegaConf.to_container(composed))
            _remember_environment(written)
            config = OmegaConf.create(written)
            resolved = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except InputError:
        raise
    except MissingConfigException as error:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        known = [p.stem for folder in (BUILT_IN, *folders) for p in folder.glob(f"{group}/*.yaml")]
        if group == "policy" and family_of(name) in POLICIES:
            raise InputError(
                f"there is no policy/{name}.yaml; to choose policies, write 'policies=[{name}]'"
            ) from None
        hint = f"; one of your own goes in conf/{group}/, or under --config-dir"
        raise InputError(unknown(group or "config", name, sorted(known)) + hint) from None
    except MissingMandatoryValue as error:
        raise InputError(f"{error.full_key} is needed; give {error.full_key}=...") from None
    except (HydraException, OmegaConfBaseException, YAMLError, ValueError, OSError) as error:
        raise InputError(_explain(error, overrides, folders)) from None
    remember_all(resolved)
    return _with_chosen_policies(with_ranges_listed(resolved), parsed)


def _with_chosen_policies(config: dict[str, Any], overrides: Sequence[Override]) -> dict[str, Any]:
    """`policy=FILE` adds the policies that the file defines, unless some were chosen by name."""
    keys = {override.key_or_group for override in overrides}
    nodes, named = config.get("policy"), config.get("policies")
    if "policy" not in keys or "policies" in keys or not isinstance(nodes, dict):
        return config
    named = named if isinstance(named, list) else [named]
    own = [label for label, node in nodes.items() if isinstance(node, dict) and "_target_" in node]
    return config if any(label in named for label in own) else config | {"policies": named + own}


def _remember_environment(written: dict[str, Any]) -> None:
    """Whatever comes from the environment may be a credential, unless it defines the study."""
    for key, value in written.items():
        for name in re.findall(r"\$\{ *oc\.env: *['\"\\]*(\w+)", repr(value)):
            is_public = key in _PUBLIC_KEYS or name in ("USER", "LOGNAME", "HOSTNAME")
            if name in os.environ and (is_secret(name) or not is_public):
                remember(os.environ[name], f"${{oc.env:{name}}}")


def _refuse_shadowing(override: Override, folders: Sequence[Path]) -> None:
    """Hydra would silently take the built-in file and ignore the user's."""
    if override.key_or_group not in GROUPS:
        return
    relative = Path(override.key_or_group) / f"{override.value()}.yaml"
    for folder in folders:
        own, built_in = folder / relative, BUILT_IN / relative
        if own.is_file() and built_in.is_file() and own.read_bytes() != built_in.read_bytes():
            raise InputError(f"{own} has the name of a built-in {relative.parent}; rename it")


def _explain(error: Exception, overrides: Sequence[str], folders: Sequence[Path]) -> str:
    message = unmasked(str(error))
    if "HydraConfig was not set" in message:
        return INTERPOLATION
    refused = re.match(r"Could not override '([^']+)'", message)
    if refused is None:
        return f"the config cannot be composed: {' '.join(scrub(message).split())[:400]}"
    key = refused[1]
    if key == "experiment":
        return "an experiment is added with a plus sign, as in +experiment=fig3"
    others = [text for text in overrides if text.partition("=")[0] != key]
    if len(others) == len(overrides):  # A file asked for it.
        return f"the config cannot be composed: {message.splitlines()[0]}"
    return unknown("key", key, list(_keys(compose_config(others, folders))), listed=False)


def _keys(config: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in config.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{key}.")


@contextmanager
def _own_hydra() -> Iterator[None]:
    """Hydra is a singleton, and the caller may be a Hydra application too."""
    singleton = GlobalHydra.instance()
    callers, singleton.hydra = singleton.hydra, None
    try:
        with (
            warnings.catch_warnings(action="ignore", category=UserWarning),
            # Hydra 1.3 needs `version_base`, and 1.4 warns that it is to go.
            initialize_config_dir(str(BUILT_IN), version_base="1.3"),
        ):
            yield
    finally:
        GlobalHydra.instance().hydra = callers
