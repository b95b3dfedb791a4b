# A local seismic network. docs/configuration.md describes every key.

sampling_rate: 100        # Hz; channels of other rates are resampled
band: [2, 15]             # Hz

template:
  before: 0.5             # seconds ahead of the pick, or of the event's time if it has no picks
  length: 8.0             # seconds; at most 1024 samples

detection:
  threshold: 0.3          # mean correlation; fewer channels or shorter templates need a higher one
  min_separation: 3.0     # seconds
  min_channels: 4

max_latency: 90           # seconds to wait for a channel that lags the others

service:
  source: seedlink://127.0.0.1:18000
  publish: tcp://127.0.0.1:5556
  metrics: 127.0.0.1:9464
