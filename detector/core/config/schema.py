"""This module defines the configuration's keys, with their defaults and their limits."""

import re
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from detector.core.datatypes.timebase import parse_time

WINDOW_SAMPLES = 1024
_SHORTEST_TEMPLATE_SAMPLES = 16
_LONGEST_WAIT_SAMPLES = 2**26
_SPEED_RATIO = 1.73


def _number(value: object) -> object:
    """Convert a string to a number.

    All values of a file arrive as strings, so that the key decides the type: `1e7` can be a number, and `00` a code.
    """
    if isinstance(value, bool):
        raise ValueError(f"should be a number, not {str(value).lower()}")
    if not isinstance(value, str):
        return value
    try:
        return float(value)
    except ValueError:
        hint = "; write decimals with a point" if "," in value else ""
        raise ValueError(f"should be a number, not {value!r:.40}{hint}") from None


def _listed(value: object) -> object:
    return () if value is None else (value,) if isinstance(value, str) else value


def _urls(value: object) -> object:
    """Return one address as a string, even if given in a list, and several distinct addresses as a tuple."""
    if value is None or isinstance(value, str):
        return value
    if not isinstance(value, list | tuple) or not all(url and isinstance(url, str) for url in value):
        raise ValueError("should be an address such as seedlink://HOST:18000, or a list of them")
    urls = tuple(dict.fromkeys(value))
    return urls if len(urls) > 1 else next(iter(urls), None)


def _time(text: str) -> str:
    parse_time(text)
    return text


def _components(value: object) -> object:
    """Return component letters as one sorted upper-case string. `NE`, `N, E` and `[N, E]` all give `EN`."""
    text = "".join(map(str, value)) if isinstance(value, list | tuple) else value
    if not isinstance(text, str) or not (letters := re.sub(r"[\s,]", "", text)).isalnum():
        raise ValueError(f"should be the last characters of channel codes, such as Z or NE, not {value!r:.40}")
    return "".join(sorted(set(letters.upper())))


def _upper_keys(value: object) -> object:
    return (
        {{"p": "P", "s": "S"}.get(key, key): item for key, item in value.items()} if isinstance(value, dict) else value
    )


def _names_as_keys(value: object) -> object:
    return dict.fromkeys(names) if isinstance(names := _listed(value), list | tuple) else value


def _beside_the_config(path: Path, info: ValidationInfo) -> Path:
    return Path(info.context or "") / path


Device = Literal["auto", "cpu", "cuda"]
KeyPath = Annotated[Path, AfterValidator(_beside_the_config)]
Number = Annotated[float, BeforeValidator(_number)]
Count = Annotated[int, BeforeValidator(_number)]
Names = Annotated[tuple[str, ...], BeforeValidator(_listed)]
Time = Annotated[str, AfterValidator(_time)]
Phases = Annotated[dict[Literal["P", "S"], Annotated[str, BeforeValidator(_components)]], BeforeValidator(_upper_keys)]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _empty_section(cls, value: object) -> object:
        return {} if value is None else value


class TemplateConfig(_Section):
    """The section `template` says how a template's windows are cut."""

    before: Number = Field(ge=-86400, le=86400, description="Seconds from a template's start to its pick or event")
    length: Number = Field(gt=0, le=1e7, description="Seconds in a window; at most 1024 samples")
    phases: Phases | None = Field(None, min_length=1, description="For P and S, the components that get a window")
    min_snr: Number | None = Field(None, ge=0, description="Least RMS of a window over that of the noise before it")


class DetectionConfig(_Section):
    """The section `detection` says which matches are reported as detections."""

    threshold: Number | None = Field(None, gt=0, le=1, description="Least mean correlation of a detection")
    mad_multiple: Number | None = Field(None, ge=1, le=1000, description="The same in MADs of a template's noise")
    min_separation: Number = Field(gt=0, le=86400, description="Seconds on either side without a higher match")
    min_channels: Count = Field(ge=1, description="Least number of live windows")
    min_stations: Count = Field(1, ge=1, description="Least number of stations with a live window")
    independent_km: Number | None = Field(None, gt=0, description="Templates further apart do not suppress each other")

    @model_validator(mode="after")
    def _has_a_threshold(self) -> Self:
        if self.threshold is None and self.mad_multiple is None:
            raise ValueError("the key 'detection.threshold' is missing; give it, or mad_multiple, or both")
        return self


class ChannelsConfig(_Section):
    """The section `channels` chooses and renames channels, and reverses their signs."""

    include: Names = Field((), description="Patterns of the channels to use; by default all")
    exclude: Names = Field((), description="Patterns of the channels to leave out")
    rename: dict[str, str] = Field({}, description="Ids as they come, and as they are to be called")
    flip: Annotated[dict[str, Time | None], BeforeValidator(_names_as_keys)] = Field(
        {}, description="Patterns of the channels whose sign is reversed, each with the time since when, if any"
    )

    @model_validator(mode="after")
    def _patterns_have_four_codes(self) -> Self:
        for name in (*self.rename, *self.rename.values()):
            if "*" in name and name.count(".") < 3:
                raise ValueError(f"in rename, {name!r} needs all four codes, as in XX.OLD.*.*")
        return self


class RecordsConfig(_Section):
    """The section `records` supplies the rate, start time and channel names that laboratory files may lack."""

    rate: Number | None = Field(None, ge=1e-3, le=1e12, description="Hz, for laboratory files that do not say")
    start: Time | None = Field(None, description="The first sample's time, for files that do not say")
    channels: Names = Field((), description="The names of a file's channels, in order")
    network: str = Field("XX", description="The network code of channels that have only a name")
    location: str = Field("", description="Their location code")
    dataset: str | None = Field(None, description="Pattern of the arrays to read from HDF5 and .npz files")


class MediumConfig(_Section):
    """The section `medium` holds the velocity model: uniform speeds, flat layers, or a model for TauP."""

    p_speed: Number | None = Field(None, gt=0, le=30, description="km/s, which is mm per microsecond")
    s_speed: Number | None = Field(None, gt=0, le=30, description="km/s; by default p_speed / 1.73")
    layers: tuple[tuple[Number, ...], ...] = Field((), description="Rows of a top's depth in km, P speed and S speed")
    model: str | None = Field(None, description="One of TauP's earth models, or a .tvel or .nd file")

    @field_validator("layers")
    @classmethod
    def _layers_go_down(cls, layers: tuple[tuple[float, ...], ...]) -> tuple[tuple[float, ...], ...]:
        rows = [(*row, row[1] / _SPEED_RATIO) if len(row) == 2 else row for row in layers]
        for number, row in enumerate(rows, 1):
            if len(row) != 3 or not (-10 <= row[0] <= 800 and 0 < row[2] < row[1] <= 30):
                raise ValueError(f"row {number} should be a top's depth in km, a P speed in km/s and a lower S speed")
        if any(upper[0] >= lower[0] for upper, lower in pairwise(rows)):
            raise ValueError("each layer's top must lie deeper than the one before")
        return tuple(rows)

    @field_validator("model")
    @classmethod
    def _model_file(cls, model: str | None, info: ValidationInfo) -> str | None:
        return str(_beside_the_config(Path(model), info)) if model and Path(model).suffix else model

    @model_validator(mode="after")
    def _s_is_slower(self) -> Self:
        if self.s_speed and self.s_speed >= (self.p_speed or 0):
            raise ValueError("s_speed needs a p_speed, and must be lower")
        if self.layers and self.model:
            raise ValueError("give layers or a model, not both")
        return self

    @property
    def predicts(self) -> bool:
        """Tell whether any velocity model is set, so that arrival times can be predicted."""
        return bool(self.p_speed or self.layers or self.model)

    @property
    def speeds(self) -> dict[str, float]:
        """Return the uniform medium's speed in km/s for P and for S, or an empty dict if `p_speed` is not set."""
        return {"P": self.p_speed, "S": self.s_speed or self.p_speed / _SPEED_RATIO} if self.p_speed else {}


class SearchConfig(_Section):
    """The section `search` chooses the search mode, and how far the hash may prune the templates."""

    mode: Literal["cascade", "exhaustive", "paper"] = "cascade"
    keep: Number | None = Field(None, gt=0, le=1, description="Share of pairs that the hash alone passes")
    hash: bool = Field(True, description="Whether the hash may prune where that is safe and spares time")
    shortlist: Count | None = Field(None, ge=1, description="Instead, templates that the hash passes in each window")
    paper_deviations: Number = Field(6.0, ge=0, description="Mode paper: how far below its mean a distance must be")
    paper_mad: Number | None = Field(None, gt=0, description="Mode paper: seconds that the lags' MAD must stay under")

    @model_validator(mode="after")
    def _limit_takes_effect(self) -> Self:
        if self.keep is not None and self.mode != "cascade":
            raise ValueError(f"keep limits the cascade, and mode {self.mode} does without that; choose one")
        limit = "keep" if self.keep else "shortlist" if self.shortlist else None
        if limit and self.mode == "cascade" and not self.hash:
            raise ValueError(f"{limit} lets the hash choose the templates, but hash is false; choose one")
        return self


class ServiceConfig(_Section):
    """The section `service` holds the daemon's sources, sockets, encryption keys and spool limits."""

    source: Annotated[str | tuple[str, ...] | None, BeforeValidator(_urls)] = Field(
        None, description="SeedLink server or ZeroMQ endpoint that packets come from, or a list of them"
    )
    credentials: dict[str, KeyPath] = Field({}, description="SeedLink servers, each with the file of its secret")
    publish: str | None = Field(None, description="ZeroMQ endpoint to publish detections on")
    metrics: str | None = Field(None, description="HOST:PORT to serve metrics, health and detections on")
    seedlink_version: Count | None = Field(None, ge=3, le=4, description="By default the server's highest")
    seedlink_timeout: Number = Field(30.0, gt=0, le=86400, description="Seconds without data before reconnecting")
    source_server_key: KeyPath | None = Field(None, description="The ZeroMQ publisher's public CURVE key")
    source_client_key: KeyPath | None = Field(None, description="Our secret CURVE key towards the publisher")
    publish_key: KeyPath | None = Field(None, description="Our secret CURVE key towards subscribers")
    publish_clients: KeyPath | None = Field(None, description="Folder of the public keys that may subscribe")
    max_message_bytes: Count = Field(2**24, ge=1024, le=2**30, description="The largest ZeroMQ message")
    queue_packets: Count = Field(10_000, ge=1, le=10**8, description="Packets that may wait to be processed")
    spool: bool = Field(True, description="Whether the packets are kept on disk in the state folder")
    spool_hours: Number = Field(48.0, gt=0, le=1e6, description="Hours for which the spool keeps a packet")
    spool_gigabytes: Number = Field(2.0, ge=1e-4, le=1e6, description="The most that the spool takes of the disk")

    @model_validator(mode="after")
    def _keys_come_together(self) -> Self:
        for key, needed in (("source_client_key", "source_server_key"), ("publish_clients", "publish_key")):
            if getattr(self, key) and not getattr(self, needed):
                raise ValueError(f"{key} has no effect without {needed}")
        if self.credentials and self.seedlink_version == 3:
            raise ValueError("credentials need SeedLink 4, and seedlink_version is 3")
        return self

    @property
    def sources(self) -> tuple[str, ...]:
        return (self.source,) if self.source and isinstance(self.source, str) else tuple(self.source or ())


class LearnConfig(_Section):
    """The section `learn` controls the making of templates for repeating sources that have no template yet."""

    enabled: bool = Field(False, description="Whether sources that repeat, and have no template, are given one")
    most_templates: Count = Field(1000, ge=1, le=10**6, description="The most templates that are learnt")


class Config(_Section):
    """A configuration holds all settings of a search. The values are validated, and cannot be changed afterwards."""

    sampling_rate: Number = Field(ge=1e-3, le=1e9, description="Hz; other rates are resampled to it")
    band: tuple[Number, Number] = Field(description="Corners of the band-pass, in Hz")
    template: TemplateConfig
    detection: DetectionConfig
    search: SearchConfig = SearchConfig.model_validate({})
    service: ServiceConfig = ServiceConfig.model_validate({})
    learn: LearnConfig = LearnConfig.model_validate({})
    channels: ChannelsConfig = ChannelsConfig.model_validate({})
    records: RecordsConfig = RecordsConfig.model_validate({})
    medium: MediumConfig = MediumConfig.model_validate({})
    repair: bool = Field(True, description="Whether spikes are bridged, and filled stretches taken as gaps")
    hop_samples: Count = Field(512, ge=64, le=WINDOW_SAMPLES, description="Samples from one window to the next")
    max_latency: Number | None = Field(None, gt=0, description="Seconds to wait for a channel that lags the others")
    device: Device = Field("auto", description="Where the encoder runs")
    threads: Count | None = Field(None, ge=1, le=1024, description="Threads to search with; by default one a core")

    @property
    def template_samples(self) -> int:
        return round(self.template.length * self.sampling_rate)

    def without_phases(self) -> Self:
        """Return a copy that cuts one window on each channel, for events that have a time but no picks.

        A template then has fewer windows, so `min_channels` shrinks in proportion.
        """
        components = "".join((self.template.phases or {}).values()) or "Z"
        least = -(-self.detection.min_channels * len(set(components)) // len(components))
        template = self.template.model_copy(update={"phases": None})
        detection = self.detection.model_copy(update={"min_channels": least})
        return self.model_copy(update={"template": template, "detection": detection})

    @property
    def latency_seconds(self) -> float:
        """Return how long the search waits for a channel that lags the others.

        That is `max_latency` if set. The default is two minutes, or the duration of 2**21 samples if that is shorter.
        """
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
