"""Reading a plan's YAML file."""

import os
import warnings
from collections.abc import Collection, Hashable
from itertools import chain
from pathlib import Path
from typing import Any

import yaml

from pipeline.common import fields
from pipeline.common.errors import InputError, InputWarning
from pipeline.tables.decoding import decode, read_bytes

# Left blank, any other key could change the verdicts unnoticed.
_MAY_BE_BLANK = ("budget", "stages", "seed", "concurrency", "retries", "timeout", "units_per_call")
_MOST_ALIASES = 20  # Aliases of aliases multiply, so a short file could stand for a vast one.
_TEXT = "tag:yaml.org,2002:str"


def read_plan(path: str | os.PathLike[str], keys: Collection[str]) -> dict[str, Any]:
    """The keys that the file gives. The files that it names are looked for beside it."""
    text, _ = decode(os.fspath(path), read_bytes(os.fspath(path)))
    try:
        loader = _StrictLoader(text)
        if not isinstance(document := loader.get_single_data(), dict):
            raise InputError("this is not a plan, which has lines such as `budget: 1000`")
        plan = fields.section("", document, keys)
    except RecursionError:
        raise InputError(f"{path}: nested too deeply to be a plan") from None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}" if mark else ""
        cause = getattr(error, "problem", None) or "this is not YAML text"
        if "\u00a0" in text:
            cause += "; look for a no-break space, which YAML does not take as a space"
        raise InputError(f"{path}{place}: {cause}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for key, line in loader.blanks:
        blank = f"{path}, line {line}: {key} is blank"
        if key not in _MAY_BE_BLANK:
            raise InputError(f"{blank}. Fill it in, or delete the line to take the default")
        message = f"{blank}, which is read as not given. Fill it in, or delete the line"
        warnings.warn(message, InputWarning, stacklevel=3)
    folder, pilot = Path(path).parent, plan["pilot"]
    plan["items"], plan["pilot"] = _beside(folder, plan["items"]), _beside(folder, pilot)
    if isinstance(pilot, dict):
        plan["pilot"] = {key: _beside(folder, name) for key, name in pilot.items()}
    return {key: value for key, value in plan.items() if value is not None}


class _StrictLoader(yaml.SafeLoader):
    """Refuses a repeated key, and reads 010 as ten and 1:30 as text, where YAML 1.1 would not."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.blanks: list[tuple[str, int]] = []  # Keys with nothing after them, and their lines.
        self._aliases = 0

    def compose_node(self, parent: yaml.Node | None, index: int) -> yaml.Node | None:
        self._aliases += self.check_event(yaml.AliasEvent)
        if self._aliases > _MOST_ALIASES:
            raise InputError(f"has over {_MOST_ALIASES} aliases, such as *a; write the values out")
        return super().compose_node(parent, index)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        seen = []
        for key, value in node.value:
            if key.value in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"{key.value} is given twice", problem_mark=key.start_mark
                )
            seen.append(key.value)
            if key.value in ("items", "arms", "columns", "values", "where"):
                _keep_as_text(value)
            if value.tag.endswith(":null") and value.value == "":
                self.blanks.append((key.value, key.start_mark.line + 1))
        return super().construct_mapping(node, deep)


# The checks in `fields` read numbers from their text.
for _tag in ("int", "float", "timestamp"):
    _StrictLoader.add_constructor(f"tag:yaml.org,2002:{_tag}", lambda _, node: node.value)


def _keep_as_text(parent: yaml.Node) -> None:
    """Names and words such as no and null, which YAML would read as something else."""
    is_mapping = isinstance(parent, yaml.MappingNode)
    children = chain(*parent.value) if is_mapping else parent.value
    for node in () if isinstance(parent, yaml.ScalarNode) else children:
        if not isinstance(node, yaml.ScalarNode):
            _keep_as_text(node)
        elif node.value and not (is_mapping and node.tag.endswith((":null", ":merge"))):
            node.tag = _TEXT


def _beside(folder: Path, name: Any) -> Any:
    return folder / Path(name).expanduser() if isinstance(name, str) else name
