# Prometheus alert rules. They expect the scrape job to be named wavehash.
groups:
  - name: wavehash
    rules:
      - alert: WavehashDown
        expr: up{job="wavehash"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: The daemon does not answer.}
      - alert: WavehashSourceLost
        expr: wavehash_source_connected == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: The daemon has no connection to its source.}
      - alert: WavehashDeaf
        expr: increase(wavehash_windows_total[10m]) == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: The daemon runs but searches nothing.}
      - alert: WavehashTooFewChannels
        expr: wavehash_live_channels < wavehash_required_channels
        for: 5m
        labels: {severity: critical}
        annotations: {summary: Too few channels are live for any detection.}
      - alert: WavehashChannelsMissing
        expr: wavehash_live_channels < wavehash_channels and wavehash_live_channels >= wavehash_required_channels
        for: 30m
        labels: {severity: warning}
        annotations: {summary: Some channels are silent or late.}
      - alert: WavehashFallingBehind
        expr: time() - wavehash_position_timestamp_seconds > 600
        for: 15m
        labels: {severity: warning}
        annotations: {summary: The search is more than ten minutes behind the present.}
      - alert: WavehashOverloaded
        expr: increase(wavehash_overloads_total[10m]) > 0
        labels: {severity: warning}
        annotations: {summary: The queue ran full and the publisher may have dropped data.}
      - alert: WavehashDroppingPackets
        expr: increase(wavehash_dropped_packets_total{reason!="unknown_channel"}[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Packets keep being dropped as {{ $labels.reason }}."}
      - alert: WavehashLateData
        expr: increase(wavehash_dropped_samples_total{reason="late"}[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: Data keeps arriving later than max_latency.}
      - alert: WavehashReloadFailed
        expr: wavehash_last_reload_successful == 0
        labels: {severity: warning}
        annotations: {summary: The files on disk are bad and a restart would fail.}
