"""This module holds and reads the settings of a search."""

import os
from collections.abc import Mapping
from typing import Any, TypeAlias

from detector.core.config import file, schema
from wavehash.problems import reporting


class Config(schema.Config):
    """A `Config` holds the settings, with the keys of the YAML file as attributes. They cannot be changed afterwards.

    Wherever a `Config` is asked for, the path of a YAML file or a dict of its keys serves as well.

    Args:
        sampling_rate: The rate in Hz at which the search runs. Channels of other rates are resampled.
        band: The corners of the band-pass filter, in Hz.
        template: How templates are cut: `before` and `length`, in seconds, and optionally `phases` and `min_snr`.
        detection: What counts as a detection: `threshold` or `mad_multiple`, `min_separation` and `min_channels`.
        **keys: Any other key of the configuration. A bad key or value raises ValueError.

    Examples:
        >>> config = wavehash.Config(
        ...     sampling_rate=100,
        ...     band=(2, 15),
        ...     template={"before": 0.5, "length": 8},
        ...     detection={"threshold": 0.25, "min_separation": 3, "min_channels": 4},
        ... )
        >>> config.template.length
        8.0
    """


Settings: TypeAlias = schema.Config | Mapping[str, Any] | str | os.PathLike[str]


@reporting
def load_config(source: Settings, changes: Mapping[str, Any] | None = None) -> Config:
    """Read and check a configuration.

    Args:
        source: The path of a YAML file, a dict of its keys, or a `Config`.
        changes: Values that replace the source's. A key inside a section is written with a dot.

    Raises:
        InputError: A key is unknown or missing, or its value is out of range.

    Examples:
        >>> wavehash.load_config("site.yaml").detection.threshold
        0.25
        >>> wavehash.load_config("site.yaml", {"detection.threshold": 0.4}).detection.threshold
        0.4
    """
    if isinstance(source, str | os.PathLike):
        source = file.load_config(os.path.expanduser(source))
    elif isinstance(source, Mapping):
        source = _checked(dict(source))
    elif not isinstance(source, schema.Config):
        raise TypeError(f"a configuration should be a path, a dict or a Config, not {type(source).__name__}")
    if changes:
        values = source.model_dump()
        for key, value in changes.items():
            section, dot, name = key.partition(".")
            if dot and isinstance(values.get(section), dict):
                values[section][name] = value
            else:
                values[key] = value
        source = _checked(values)
    return Config.model_construct(source.model_fields_set, **dict(source))


def _checked(values: dict[str, Any]) -> schema.Config:
    return file.validate(values, "the configuration", {})
