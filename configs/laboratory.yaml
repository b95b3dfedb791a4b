# An acoustic-emission rig with 16 sensors at 10 MHz. docs/configuration.md describes every key.
# Write event times with nine decimals in a CSV catalogue: a sample lasts 100 ns.

sampling_rate: 10_000_000   # Hz
band: [50_000, 300_000]     # Hz

template:
  before: 0.000015          # seconds: 150 samples
  length: 0.0001024         # seconds: 1024 samples

detection:
  threshold: 0.4
  min_separation: 0.0001    # seconds
  min_channels: 8

# For files that do not state them:
# records: {rate: 1e7, start: 2024-01-31T12:00:00Z}

medium: {p_speed: 5.0}      # km/s, which is mm per microsecond; for --stations and relocate

max_latency: 0.1            # seconds; more than the digitiser's block of one channel lasts

service:
  source: tcp://127.0.0.1:5555
  publish: tcp://127.0.0.1:5556
  metrics: 127.0.0.1:9464
  queue_packets: 2000
