"""How Hydra reads the user's own config files."""

import io
import re
from pathlib import Path
from typing import Any

import yaml
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigLoadError, ConfigResult, ConfigSource
from omegaconf import DictConfig, OmegaConf

from pipeline.config.habits import check_hydra_key
from pipeline.config.overrides import unmasked

_CLOCK = re.compile(r"\d+(:\d\d?)+")
_PACKAGE = re.compile(r"\s*#\s*@package +(\S+)")


def search_path(folder: Path) -> str:
    """The folder as an entry of Hydra's search path, whatever characters its name has."""
    Plugins.instance().register(UserFiles)
    return f"'{UserFiles.scheme()}://{''.join(f'_0u{ord(c):x}_' for c in str(folder))}'"


class UserFiles(ConfigSource):
    """A folder of YAML files, as Hydra's own source for files, but read as people write them."""

    def __init__(self, provider: str, path: str) -> None:
        super().__init__(provider, unmasked(path))

    @staticmethod
    def scheme() -> str:
        return "user"

    def available(self) -> bool:
        return self.is_group("")

    def is_group(self, config_path: str) -> bool:
        return Path(self.path, config_path).is_dir()

    def is_config(self, config_path: str) -> bool:
        return self._file(config_path).is_file()

    def list(self, config_path: str, results_filter: ObjectType | None) -> list[str]:
        folder = Path(self.path, config_path)
        found = {
            ObjectType.GROUP: {path.name for path in folder.iterdir() if path.is_dir()},
            ObjectType.CONFIG: {path.stem for path in folder.glob("*.yaml")},
        }
        return sorted(found[results_filter] if results_filter else set().union(*found.values()))

    def load_config(self, config_path: str) -> ConfigResult:
        if not (file := self._file(config_path)).is_file():
            raise ConfigLoadError(f"there is no {file}")
        text = file.read_text(encoding="utf-8-sig")
        config = OmegaConf.load(_named(_clocks_quoted(text, file), file))
        if isinstance(config, DictConfig):
            _check_hydra_settings(OmegaConf.to_container(config), f" in {file}")
            config.pop("hydra", None)
        package = _PACKAGE.match(text)
        header = {"package": package[1] if package else None}
        if not package and config_path.startswith("policy/") and "_target_" in config:
            header["package"] = f"policy.{file.stem}"  # One policy, named after its file.
        return ConfigResult(self.provider, self.full_path(), config, header)

    def _file(self, config_path: str) -> Path:
        return Path(self.path, config_path.removesuffix(".yaml") + ".yaml")


def _check_hydra_settings(config: Any, where: str) -> None:
    if "hydra" in config:
        check_hydra_key("hydra", config["hydra"], where)
    for entry in config.get("defaults") or ():
        for group, option in entry.items() if isinstance(entry, dict) else ():
            if found := re.search(r"(?<![^ /])hydra/.*", str(group)):
                check_hydra_key(found[0], option, where)


def _clocks_quoted(text: str, file: Path) -> str:
    """YAML 1.1 reads a bare 12:00:00 as the number 43200, which SLURM would take as minutes."""
    for token in reversed(list(yaml.scan(_named(text, file)))):
        if isinstance(token, yaml.ScalarToken) and token.plain and _CLOCK.fullmatch(token.value):
            text = f"{text[: token.start_mark.index]}'{token.value}'{text[token.end_mark.index :]}"
    return text


def _named(text: str, file: Path) -> io.StringIO:
    """So that YAML's errors name the file."""
    stream = io.StringIO(text)
    stream.name = str(file)
    return stream
