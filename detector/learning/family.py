"""This module gathers the events of one source by correlation, and makes a template of their stack.

The events come from a new data window and from the earlier windows whose codes are nearest to it.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from detector.catalog.event import Event
from detector.core.config.channels import station_numbers
from detector.core.config.schema import WINDOW_SAMPLES, Config
from detector.core.datatypes.arrays import F32, F64
from detector.hashing.encoder import Encoder
from detector.learning.discovery.confirm import Confirmer, Link, correlations, unit
from detector.learning.discovery.stretches import READ, CandidateCuts
from detector.learning.recording import Reader
from detector.learning.steps import Steps
from detector.templates.assemble import NoTemplate, Template, assemble
from detector.templates.library import Library
from detector.templates.triggers import FRAME_SAMPLES, energy_rises, event_at, lead_of
from detector.templates.windows import NO_PHASE, Windows

# A pair must reach so many MADs, since all pairs of windows are far more trials than a threshold is chosen for.
_LEAST_MADS = 10.0
_LEAST_SHARE = 0.7  # A member needs this share of the best pair's correlation, or it would blur the stack.
# A rise of energy is measured within so many samples of the onset, and may lie so many frames from it.
_RISE_SAMPLES, _RISE_FRAMES = 640, 5
_SHORT_SAMPLES, _USED_BAND = 128, 0.5
PREFIX = "learnt-"
NOISE_SAMPLES = 2**16
_NOISE_STRIDE = 256


class FamilyMember(NamedTuple):
    """A member is one event of a family, with the waveforms around it."""

    start: int  # A template of this event would start at this sample of the time grid.
    ncc: float  # This is the event's correlation with its best partner.
    first: int  # This is the first sample of the data window in which the event was found.
    cut: F32  # These waveforms [channel, sample] cover the range `READ` around that window.

    def samples(self, first: int, stop: int) -> F32:
        """Return the waveforms [channel, sample] from `first` to `stop`, counted from `start` and padded with NaN."""
        at = self.start - self.first - READ.start
        part = self.cut[:, max(0, at + first) : at + stop]
        ahead = max(0, -at - first)
        return np.pad(part, ((0, 0), (ahead, stop - first - ahead - part.shape[1])), constant_values=np.nan)


class Family:
    """A family holds the aligned events of one source, with their sizes and their weighted stack."""

    def __init__(self, members: Sequence[FamilyMember], config: Config) -> None:
        """Stack the `members`, of which the first two must be the pair that correlates best."""
        self.members, self.ncc = members, members[0].ncc
        self._length, self._lead = config.template_samples, lead_of(config)
        waveforms = np.array([member.samples(0, self._length) for member in members], np.float64)
        norms = waveforms.std(axis=2) * self._length**0.5
        self._norms: F64 = np.where(norms > 0, norms, np.nan)  # The axes are [member, channel].
        live = np.isfinite(self._norms)
        self.sizes: F64 = np.log10(self._norms[:, live.all(axis=0)]).sum(axis=1) / max(1, live.all(axis=0).sum())
        clearest = np.lexsort((-self.sizes, -live.sum(axis=1)))[0]
        self.clearest = members[clearest]  # This is the largest of the events that have the most channels.
        units = np.nan_to_num([unit(waveform) for waveform in waveforms])
        # The first principal component weighs each event by how well it agrees with the others.
        self._weights = abs(np.linalg.eigh(np.einsum("acs,bcs->ab", units, units))[1][:, -1])
        # The stack [channel, sample] has the clearest event's amplitudes, and NaN on the channels that this event
        # lacks.
        self.stack: F64 = unit(np.tensordot(self._weights, units, 1)) * self._norms[clearest, :, None]

    def rise(self) -> float:
        """Return the highest logarithm of the STA/LTA ratio of the stack near the onset."""
        span = self._lead - _RISE_SAMPLES, self._lead + _RISE_SAMPLES
        scaled = np.array([member.samples(*span) for member in self.members]) / self._norms[..., None]
        rises = energy_rises(np.tensordot(self._weights, np.nan_to_num(scaled), 1)[None])[0]
        return float(rises[_RISE_SAMPLES // FRAME_SAMPLES - _RISE_FRAMES :][: 2 * _RISE_FRAMES + 1].max())


def rise_deviation(config: Config) -> float:
    """Return the approximate standard deviation of the logarithm of the STA/LTA ratio in steady noise."""
    return float((config.sampling_rate / (_SHORT_SAMPLES * _USED_BAND * (config.band[1] - config.band[0]))) ** 0.5)


def gather(
    reader: Reader, channels: list[str], config: Config, first: int, cut: F32, others: Iterable[int]
) -> Steps[Family | None]:
    """Return the family of the event in one data window, or None if no other window repeats the event.

    The window starts at the sample `first`, and `cut` holds its waveforms [channel, sample] over the range `READ`.
    `others` are the first samples of the windows to correlate it with.
    """
    links: list[tuple[Link, int, F32]] = []
    for other in others:
        other_cut = yield from reader.cut(channels, other + READ.start, other + READ.stop)
        if np.isfinite(other_cut).any():
            link = Confirmer(CandidateCuts.of(np.stack([cut, other_cut])), channels, config)([0, 1])
            if link and not link.kind and link.ncc >= _LEAST_MADS * link.mad:
                links.append((link, other, other_cut))
        yield
    members, reach = list[FamilyMember](), config.template_samples // 2
    for link, other, other_cut in sorted(links, key=lambda each: -each[0].ncc):
        new_start, other_start = (seen.onset - lead_of(config) for seen in sorted((link.first, link.second)))
        members = members or [FamilyMember(first + new_start, link.ncc, first, cut)]
        shift = members[0].start - first - new_start
        # The window may hold another event too, and two windows may hold the same one.
        is_new = abs(shift) < reach and all(
            abs(other + other_start + shift - member.start) >= reach for member in members
        )
        if is_new and link.ncc >= _LEAST_SHARE * members[0].ncc:
            members.append(FamilyMember(other + other_start + shift, link.ncc, other, other_cut))
    return Family(members, config) if len(members) > 1 else None


def network_ncc(templates: F64, data: F32, min_channels: int) -> F64:
    """Correlate templates [..., channel, sample] of unit norm with data [channel, sample], at every shift.

    The result [..., shift] is the mean over the live channels, or 0 where fewer than `min_channels` are live.
    """
    peaks = np.fmax(np.fmax.reduce(abs(data), axis=1, keepdims=True), 1e-37).astype(np.float64)
    by_channel = correlations(templates, 1e4 * (data / peaks))
    live = np.isfinite(by_channel).sum(axis=-2)
    return np.where(live >= min_channels, np.nansum(by_channel, axis=-2) / np.maximum(live, 1), 0)


def template_of(family: Family, channels: list[str], noise: F32, config: Config, encoder: Encoder) -> Library | None:
    """Make a library of one template from the family's stack, or return None if it could never detect anything.

    `noise` holds the waveforms [channel, sample] on which the template is calibrated.
    """
    clearest, count, rules = family.clearest, len(channels), config.detection
    event = event_at(clearest.start + lead_of(config), config)
    places = np.arange(count), np.full(count, NO_PHASE, np.int8), np.full(count, clearest.start)
    windows = Windows(*places, np.full((count, 2), np.nan), np.zeros((count, 2), np.bool_))
    before = clearest.samples(-config.template_samples, 0).astype(np.float64).std(axis=1)
    try:
        template = Template.of(
            Event(PREFIX + event.id, event.time_ns),
            windows,
            family.stack.astype(np.float32),
            rules.min_channels,
            np.where(before > 0, before, np.nan),
            config.template.min_snr or 0,
        )
    except NoTemplate:
        return None
    if len(set(station_numbers(channels[number] for number in template.windows.channel))) < rules.min_stations:
        return None
    background = np.lib.stride_tricks.sliding_window_view(noise, WINDOW_SAMPLES, axis=1)[:, ::_NOISE_STRIDE]
    parts = np.array_split(background.swapaxes(0, 1), count // 16 + 1)
    library = assemble(template.event.id, config, [template], channels, parts, encoder)
    return library if np.isfinite(library.thresholds(rules)).all() else None
