"""This module reads the configuration's YAML file, and applies the command-line flags that override the file."""

import difflib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel, ValidationError

from detector.core.config.schema import Config
from detector.core.io.errors import InputError
from detector.core.io.files import read_text

_MOST_BYTES, _MOST_VALUES, _MOST_DEPTH = 2**18, 50_000, 8
# Given to `override`, these keys turn the hash off, so that every template gets the coherent pass in every hop.
WITHOUT_HASH: Mapping[str, object] = {"search": {"hash": False}}


def load_config(path: str | Path) -> Config:
    """Read a YAML configuration file. Raise InputError if the file is unreadable or a key is wrong."""
    text = re.sub("[\ud800-\udfff]", "\ufffd", read_text(Path(path), _MOST_BYTES))
    # Editors and web pages leave stray blanks and end-of-file marks, which YAML would take as part of a key or value.
    text = re.sub(r"(?m)[ \t]+$|\x1a", "", text.replace("\xa0", " "))
    reader = _Reader()
    try:
        root = yaml.compose(text, yaml.SafeLoader)
        values = root and reader.value(root, "", 0)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"{path}: line {line}: not valid YAML: {error.problem}") from None
    except yaml.YAMLError as error:
        raise InputError(f"{path}: not valid YAML: {str(error).splitlines()[0]}") from None
    except RecursionError:
        raise InputError(f"{path}: nested more than {_MOST_DEPTH} deep") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    if not isinstance(values, dict):
        raise InputError(f"{path}: expected lines of 'key: value', such as 'sampling_rate: 100'")
    return validate(values, str(path), reader.lines, Path(path).parent)


class _Reader:
    """A reader turns YAML's nodes into dicts, lists, strings and None, and notes the line of each key."""

    def __init__(self) -> None:
        self.lines: dict[str, int] = {}  # This maps each dotted key to a line number.
        self._values = 0

    def value(self, node: yaml.Node, prefix: str, depth: int) -> Any:
        self._values += 1
        if depth > _MOST_DEPTH:
            raise ValueError(f"line {node.start_mark.line + 1}: nested more than {_MOST_DEPTH} deep")
        if self._values > _MOST_VALUES:
            raise ValueError(f"line {node.start_mark.line + 1}: more than {_MOST_VALUES} values, with those of aliases")
        if isinstance(node, yaml.ScalarNode):
            return None if node.tag.endswith(":null") else node.value
        if isinstance(node, yaml.SequenceNode):
            return [self.value(item, f"{prefix}{number}.", depth + 1) for number, item in enumerate(node.value)]
        values = {}
        for name, item in node.value:
            line = name.start_mark.line + 1
            if not isinstance(name, yaml.ScalarNode):
                raise ValueError(f"line {line}: a key must be plain text")
            if name.value in values:  # YAML would silently keep the last of the two values.
                raise ValueError(
                    f"line {line}: {prefix}{name.value} is already set on line {self.lines[prefix + name.value]}"
                )
            self.lines[prefix + name.value] = line
            values[name.value] = self.value(item, f"{prefix}{name.value}.", depth + 1)
        return values


def override(config: Config, flags: Mapping[str, object]) -> Config:
    """Return a copy of `config` in which the dotted keys of `flags` have new values.

    Setting `search.keep` or `search.shortlist` also turns the hash on.
    """
    values = config.model_dump()
    values["search"]["hash"] |= bool(flags.get("search.keep") or flags.get("search.shortlist"))
    for key, value in flags.items():
        section, _, name = key.rpartition(".")
        (values[section] if section else values)[name] = value
    return validate(values, "command line", {})


def validate(values: dict[str, Any], source: str, lines: dict[str, int], folder: Path | None = None) -> Config:
    """Build a Config from nested values, or raise an InputError that describes each wrong key.

    Messages name the `source` and the key's line number from `lines`. Relative paths start from `folder`.
    """
    try:
        return Config.model_validate(values, context=folder)
    except ValidationError as error:
        # A misspelt key also makes the correct key missing. Only the misspelling is reported, since that is the cause.
        problems = [problem for problem in error.errors() if problem["type"] == "extra_forbidden"] or error.errors()
        messages = [_describe(dict(problem), source, lines) for problem in problems]
        raise InputError("\n".join(dict.fromkeys(messages))) from None


def _describe(problem: dict[str, Any], source: str, lines: dict[str, int]) -> str:
    key = ".".join(part for part in problem["loc"] if isinstance(part, str) and part != "[key]")
    if problem["type"] == "extra_forbidden":
        cause = f"unknown key {key!r}; did you mean {_nearest_key(key)!r}?"
    elif problem["type"] == "missing" and key not in lines:
        cause = f"the key {key!r} is missing"
    elif key == "band":
        cause = "band: should be two frequencies in Hz, such as [2, 12]"
    elif problem["type"] == "model_type":
        cause = f"{key}: should hold indented keys, not a value"
    elif problem["type"] == "value_error":
        cause = f"{key}: {problem['ctx']['error']}".removeprefix(": ")
        key = cause.partition(":")[0]
    else:
        given = f", not {problem['input']!s:.60}" if isinstance(problem["input"], str | int | float) else ""
        cause = f"{key}: {problem['msg'].removeprefix('Input ')}{given}"
    return f"{source}: line {lines[key]}: {cause}" if key in lines else f"{source}: {cause}"


def known_keys(model: type[BaseModel] = Config) -> list[str]:
    """Return the dotted name of every key and every section of the configuration."""
    keys = []
    for name, field in model.model_fields.items():
        keys.append(name)
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            keys += [f"{name}.{key}" for key in known_keys(field.annotation)]
    return keys


def _nearest_key(key: str) -> str:
    """Return the known key that most resembles an unknown key.

    The part after the last dot counts first, which also finds a correct key that stands in the wrong section.
    """

    def likeness(known: str) -> tuple[float, float]:
        names = key.lower().rpartition(".")[2], known.rpartition(".")[2]
        return difflib.SequenceMatcher(None, *names).ratio(), difflib.SequenceMatcher(None, key, known).ratio()

    return max(known_keys(), key=likeness)
