# Prometheus alert rules. They expect the scrape job to be named wavehash.
# A counter may rise before the first scrape after a start, where increase() cannot see it. Hence the rules' "or".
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
      - alert: WavehashDetectionsDelayed  # The limit is the default max_latency and half a minute.
        expr: max_over_time((time() - wavehash_position_timestamp_seconds)[5m:15s]) > 150
        labels: {severity: info}
        annotations: {summary: "An outage, a backlog or long records have held up the search."}
      - alert: WavehashOverloaded
        expr: increase(wavehash_overloads_total[10m]) > 0
        labels: {severity: warning}
        annotations: {summary: The queue ran full and the publisher may have dropped data.}
      - alert: WavehashDroppingPackets
        expr: >-
          increase(wavehash_dropped_packets_total{reason!="unknown_channel"}[10m]) > 0
          or wavehash_dropped_packets_total{reason!="unknown_channel"} > 0 and ignoring (reason) time() - process_start_time_seconds < 600
        labels: {severity: warning}
        annotations: {summary: "Packets were dropped as {{ $labels.reason }}."}
      - alert: WavehashLateData
        expr: >-
          increase(wavehash_dropped_samples_total{reason="late"}[10m]) > 0
          or wavehash_dropped_samples_total{reason="late"} > 0 and ignoring (reason) time() - process_start_time_seconds < 600
        labels: {severity: warning}
        annotations: {summary: Data came too late for the live search; its detections are delayed.}
      - alert: WavehashHole
        expr: >-
          increase(wavehash_holes_total[10m]) > 0
          or wavehash_holes_total > 0 and time() - process_start_time_seconds < 600
        labels: {severity: warning}
        annotations: {summary: The search has passed data that had not come.}
      - alert: WavehashHoleStaysOpen
        expr: wavehash_missing_seconds - min_over_time(wavehash_missing_seconds[6h]) > 60
        for: 15m
        labels: {severity: warning}
        annotations: {summary: No source has filled a hole; run wavehash backfill.}
      - alert: WavehashLateDataWaiting
        expr: wavehash_unsearched_seconds > 900
        for: 30m
        labels: {severity: warning}
        annotations: {summary: Data that has come is still not searched.}
      - alert: WavehashSpoolFailing
        expr: >-
          increase(wavehash_spool_errors_total[10m]) > 0
          or wavehash_spool_errors_total > 0 and time() - process_start_time_seconds < 600
        labels: {severity: critical}
        annotations: {summary: "The spool cannot be written; is the disk full?"}
      - alert: WavehashSpoolDamaged
        expr: >-
          increase(wavehash_spool_damaged_bytes_total[10m]) > 0
          or wavehash_spool_damaged_bytes_total > 0 and time() - process_start_time_seconds < 600
        labels: {severity: warning}
        annotations: {summary: A file of the spool is damaged; check the disk.}
      - alert: WavehashTimesRefused
        expr: wavehash_source_refuses_times == 1
        labels: {severity: warning}
        annotations: {summary: A server refuses time windows; a restart may leave a hole.}
      - alert: WavehashOneSourceLost
        expr: wavehash_source_up == 0 and ignoring (source) wavehash_source_connected == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The daemon has no connection to {{ $labels.source }}."}
      - alert: WavehashReloadFailed
        expr: wavehash_last_reload_successful == 0
        labels: {severity: warning}
        annotations: {summary: The files on disk are bad and a restart would fail.}
