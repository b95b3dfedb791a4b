"""This module computes a source's waveforms at the sensors: direct P and S waves, and a coda from fixed scatterers.

A source that moves changes its distance from each scatterer differently, so two sources' waveforms decorrelate within a
fraction of a wavelength, as real ones do. Different mechanisms decorrelate them further.
"""

import numpy as np
import scipy.fft

from detector.core.datatypes.arrays import F32, F64
from detector.simulation.seismicity import Source
from detector.simulation.setting import Setting

RESPONSE_SAMPLES = 2048
_TRANSFORM_SAMPLES = 2560  # The extra samples let the sensors' resonance die away.
_SCATTERERS = 256
_CODA_GAIN = 0.3  # This is the amplitude of one scatterer's wave, relative to the direct S wave.
_P_GAIN = 0.5


class Medium:
    """A medium is uniform rock with random scatterers and a set of sensors, which turns a source into waveforms."""

    def __init__(
        self, setting: Setting, sensors: F64, centre: F64, rng: np.random.Generator, scatter_reach: float | None = None
    ) -> None:
        """Place the scatterers between the sources and the sensors, or within about `scatter_reach` of `centre`.

        Only with `scatter_reach` does P have a separate coda.
        """
        self._setting, self.sensors, channels = setting, sensors, len(sensors)
        self._usual_distance = float(np.linalg.norm(self.sensors - centre, axis=1).mean())
        self._scatterers = centre + rng.normal(0, scatter_reach or self._usual_distance / 2, (_SCATTERERS, 3))
        self._leaves_as_p = np.arange(_SCATTERERS) % (3 if scatter_reach else 8) == 0
        speeds = np.where(self._leaves_as_p & bool(scatter_reach), setting.p_speed, setting.s_speed)
        onward = np.linalg.norm(self.sensors[:, None] - self._scatterers, axis=2) / speeds
        # Further bounces delay a wave beyond the straight path.
        self._onward_seconds = onward + rng.exponential(setting.coda_seconds, onward.shape)
        self._coupling = _CODA_GAIN * rng.standard_normal(onward.shape)
        self._coupling *= np.exp((onward - self._onward_seconds) / (2 * setting.coda_seconds))
        self._sensor_axes, self._scatterer_axes = (_unit(rng.standard_normal((n, 3))) for n in (channels, _SCATTERERS))
        self._frequency = scipy.fft.rfftfreq(_TRANSFORM_SAMPLES, 1 / setting.rate)
        # Each site or sensor resonates at a different frequency.
        tuned = 1j * self._frequency / (sum(setting.band) / 2 * rng.lognormal(0, 0.3, (channels, 1)))
        self._responses = rng.lognormal(0, 0.4, (channels, 1)) * tuned / (1 + tuned / 1.2 + tuned**2)

    def waves(self, source: Source) -> F32:
        """Return the source's waveforms by channel and sample, in arbitrary units.

        The waveforms start at the last sample before the origin time.
        """
        setting = self._setting
        distance, p_wave, s_wave = _radiate(source, self.sensors, self._sensor_axes)
        spreading = self._usual_distance / np.maximum(distance, setting.wavelength)
        away, p_out, s_out = _radiate(source, self._scatterers, self._scatterer_axes)
        scattered = away / np.where(self._leaves_as_p, setting.p_speed, setting.s_speed) + self._onward_seconds
        seconds = np.column_stack([distance / setting.p_speed, distance / setting.s_speed, scattered])
        coda = self._coupling * np.where(self._leaves_as_p, p_out, s_out)
        heights = np.column_stack([_P_GAIN * p_wave * spreading, s_wave * spreading, coda])

        at, share = np.divmod(seconds * setting.rate + source.sample % 1, 1)
        heights *= at < RESPONSE_SAMPLES
        places = np.minimum(at, RESPONSE_SAMPLES).astype(np.int64) + _TRANSFORM_SAMPLES * np.arange(len(at))[:, None]
        size = len(at) * _TRANSFORM_SAMPLES
        spikes = np.bincount(places.ravel(), (heights * (1 - share)).ravel(), size)
        spikes += np.bincount(places.ravel() + 1, (heights * share).ravel(), size)
        # The source time function is Brune's pulse, scaled to keep its level in the middle of the band.
        corner = setting.corner_hz * source.corner
        pulse = (1 + (sum(setting.band) / 2 / corner) ** 2) / (1 + 1j * self._frequency / corner) ** 2
        spectra = scipy.fft.rfft(spikes.reshape(len(at), -1).astype(np.float32))
        spectra *= (self._responses * (source.size * pulse)).astype(np.complex64)
        waves: F32 = scipy.fft.irfft(spectra)[:, :RESPONSE_SAMPLES]
        return waves


def _radiate(source: Source, targets: F64, axes: F64) -> tuple[F64, F64, F64]:
    """Return each target's distance from the source, and the P and S amplitudes that are radiated towards the target.

    The S amplitude is the component along the target's row of `axes`.
    """
    rays = _unit(targets - source.place)
    traction = rays @ source.moment
    along = (traction * rays).sum(axis=1)
    across = ((traction - along[:, None] * rays) * axes).sum(axis=1)
    return np.linalg.norm(targets - source.place, axis=1), along, 2 * across


def _unit(vectors: F64) -> F64:
    unit: F64 = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    return unit
