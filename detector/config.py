"""The configuration: its keys, their limits and its YAML file."""

import difflib
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import yaml
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from detector.errors import InputError
from detector.files import read_text

WINDOW_SAMPLES = 1024
_SHORTEST_TEMPLATE_SAMPLES = 16
_LONGEST_WAIT_SAMPLES = 2**26


def _refuse_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError(f"should be a number, not {str(value).lower()}")
    return value


def _beside_the_config(path: Path, info: ValidationInfo) -> Path:
    return Path(info.context or "") / path


Device = Literal["auto", "cpu", "cuda"]
KeyPath = Annotated[Path, AfterValidator(_beside_the_config)]
Number = Annotated[float, BeforeValidator(_refuse_boolean)]
Count = Annotated[int, BeforeValidator(_refuse_boolean)]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _empty_section(cls, value: object) -> object:
        return {} if value is None else value


class TemplateConfig(_Section):
    before: Number = Field(ge=-86400, le=86400, description="Seconds from a template's start to its pick or event")
    length: Number = Field(gt=0, le=1e7, description="Seconds in a template channel; at most 1024 samples")


class DetectionConfig(_Section):
    threshold: Number = Field(gt=0, le=1, description="Least mean correlation of a detection")
    min_separation: Number = Field(gt=0, le=86400, description="Seconds on either side without a higher match")
    min_channels: Count = Field(ge=1, description="Least number of live channels")


class SearchConfig(_Section):
    mode: Literal["cascade", "exhaustive", "paper"] = "cascade"
    keep: Number | None = Field(None, gt=0, le=1, description="Share of pairs that the hash alone passes")
    shortlist: Count | None = Field(None, ge=1, description="Templates that the hash passes in each window")
    paper_deviations: Number = Field(6.0, ge=0, description="Mode paper: how far below its mean a distance must be")
    paper_mad: Number | None = Field(None, gt=0, description="Mode paper: seconds that the lags' MAD must stay under")

    @model_validator(mode="after")
    def _keep_needs_the_hash(self) -> Self:
        if self.keep is not None and self.mode != "cascade":
            raise ValueError(f"keep limits the cascade, and mode {self.mode} does without that; choose one")
        return self


class ServiceConfig(_Section):
    source: str | None = Field(None, description="SeedLink server or ZeroMQ endpoint that packets come from")
    publish: str | None = Field(None, description="ZeroMQ endpoint to publish detections on")
    metrics: str | None = Field(None, description="HOST:PORT to serve metrics, health and detections on")
    seedlink_version: Literal[3, 4] | None = Field(None, description="By default the highest that the server offers")
    seedlink_timeout: Number = Field(30.0, gt=0, le=86400, description="Seconds without data before reconnecting")
    source_server_key: KeyPath | None = Field(None, description="The ZeroMQ publisher's public CURVE key")
    source_client_key: KeyPath | None = Field(None, description="Our secret CURVE key towards the publisher")
    publish_key: KeyPath | None = Field(None, description="Our secret CURVE key towards subscribers")
    publish_clients: KeyPath | None = Field(None, description="Folder of the public keys that may subscribe")
    max_message_bytes: Count = Field(2**24, ge=1024, le=2**30, description="The largest ZeroMQ message")
    queue_packets: Count = Field(10_000, ge=1, le=10**8, description="Packets that may wait to be processed")

    @model_validator(mode="after")
    def _keys_come_together(self) -> Self:
        for key, needed in (("source_client_key", "source_server_key"), ("publish_clients", "publish_key")):
            if getattr(self, key) and not getattr(self, needed):
                raise ValueError(f"{key} has no effect without {needed}")
        return self


class Config(_Section):
    sampling_rate: Number = Field(ge=1e-3, le=1e9, description="Hz; other rates are resampled to it")
    band: tuple[Number, Number] = Field(description="Corners of the band-pass, in Hz")
    template: TemplateConfig
    detection: DetectionConfig
    search: SearchConfig = SearchConfig.model_validate({})
    service: ServiceConfig = ServiceConfig.model_validate({})
    hop_samples: Count = Field(512, ge=64, le=WINDOW_SAMPLES, description="Samples from one window to the next")
    max_latency: Number | None = Field(None, gt=0, description="Seconds to wait for a channel that lags the others")
    device: Device = Field("auto", description="Where the encoder runs")
    threads: Count | None = Field(None, ge=1, le=1024, description="Threads to search with; by default one a core")

    @property
    def template_samples(self) -> int:
        return round(self.template.length * self.sampling_rate)

    @property
    def latency_seconds(self) -> float:
        """`max_latency`, or by default two minutes, shortened where the buffers would pass 2**21 samples."""
        return self.max_latency or min(120.0, 2**21 / self.sampling_rate)

    @model_validator(mode="after")
    def _fit_the_rate(self) -> Self:
        rate, length, samples = self.sampling_rate, self.template.length, self.template_samples
        if not 0 < self.band[0] < self.band[1] < rate / 2:
            raise ValueError(f"band: needs 0 < low < high < {rate / 2:g} Hz, which is half of sampling_rate")
        if samples > WINDOW_SAMPLES:
            raise ValueError(
                f"template.length: {length:g} s at {rate:g} Hz is {samples} samples, and the most is {WINDOW_SAMPLES};"
                f" use a sampling_rate of {WINDOW_SAMPLES / length:g} Hz or less,"
                f" or a length of {WINDOW_SAMPLES / rate:g} s or less"
            )
        if samples < _SHORTEST_TEMPLATE_SAMPLES:
            raise ValueError(
                f"template.length: {length:g} s at {rate:g} Hz is {samples} samples,"
                f" and the least is {_SHORTEST_TEMPLATE_SAMPLES}"
            )
        if self.latency_seconds * rate > _LONGEST_WAIT_SAMPLES:
            raise ValueError(f"max_latency: at {rate:g} Hz the buffers hold at most {_LONGEST_WAIT_SAMPLES / rate:g} s")
        return self


def load_config(path: str | Path) -> Config:
    """Read a YAML configuration. Raises InputError."""
    text = re.sub("[\ud800-\udfff]", "\ufffd", read_text(Path(path)))
    try:
        lines = _key_lines(yaml.compose(text, yaml.SafeLoader), path)
        values = yaml.safe_load(text)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"{path}: line {line}: not valid YAML: {error.problem}") from None
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{path}: not valid YAML: {str(error).splitlines()[0]}") from None
    except RecursionError:
        raise InputError(f"{path}: not valid YAML: nested too deeply") from None
    if not isinstance(values, dict):
        raise InputError(f"{path}: expected lines of 'key: value', such as 'sampling_rate: 100'")
    return _validate(values, str(path), lines, Path(path).parent)


def override(config: Config, flags: dict[str, object]) -> Config:
    """`config` with the dotted keys of `flags` replaced."""
    values = config.model_dump()
    for key, value in flags.items():
        section, _, name = key.rpartition(".")
        (values[section] if section else values)[name] = value
    return _validate(values, "command line", {})


def _key_lines(node: yaml.Node | None, path: str | Path, prefix: str = "") -> dict[str, int]:
    """The line of each dotted key. YAML would let the last of two equal keys win in silence."""
    lines: dict[str, int] = {}
    if isinstance(node, yaml.MappingNode) and prefix.count(".") < 2:
        for name, value in node.value:
            key, line = f"{prefix}{name.value}", name.start_mark.line + 1
            if key in lines:
                raise InputError(f"{path}: line {line}: {key} is already set on line {lines[key]}")
            lines |= {key: line} | _key_lines(value, path, f"{key}.")
    return lines


def _validate(values: dict[str, Any], source: str, lines: dict[str, int], folder: Path | None = None) -> Config:
    try:
        return Config.model_validate(values, context=folder)
    except ValidationError as error:
        # A misspelt key also makes the right one missing; the misspelling is the cause.
        problems = [problem for problem in error.errors() if problem["type"] == "extra_forbidden"] or error.errors()
        messages = [_describe(dict(problem), source, lines) for problem in problems]
        raise InputError("\n".join(dict.fromkeys(messages))) from None


def _describe(problem: dict[str, Any], source: str, lines: dict[str, int]) -> str:
    key = ".".join(part for part in problem["loc"] if isinstance(part, str))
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
        given = f", not {problem['input']!r}" if isinstance(problem["input"], str | int | float) else ""
        cause = f"{key}: {problem['msg'].removeprefix('Input ')}{given}"
    return f"{source}: line {lines[key]}: {cause}" if key in lines else f"{source}: {cause}"


def known_keys(model: type[BaseModel] = Config) -> list[str]:
    """Every dotted key, sections included."""
    keys = []
    for name, field in model.model_fields.items():
        keys.append(name)
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            keys += [f"{name}.{key}" for key in known_keys(field.annotation)]
    return keys


def _nearest_key(key: str) -> str:
    """By the last name first, which also finds a good key that stands in the wrong section."""

    def likeness(known: str) -> tuple[float, float]:
        names = key.lower().rpartition(".")[2], known.rpartition(".")[2]
        return difflib.SequenceMatcher(None, *names).ratio(), difflib.SequenceMatcher(None, key, known).ratio()

    return max(known_keys(), key=likeness)
