# For `promtool test rules`: each alert is quiet at one time, and fires at a later one.
rule_files: [../../configs/alerts.yaml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="wavehash"}', values: 1x40 0x60}
    alert_rule_test:
      - {alertname: WavehashDown, eval_time: 41m}
      - alertname: WavehashDown
        eval_time: 44m
        exp_alerts:
          - exp_labels: {severity: critical, job: wavehash}
            exp_annotations: {summary: The daemon does not answer.}
  - interval: 1m
    input_series:
      - {series: 'wavehash_source_connected', values: 1x20 0 0 1x17 0x60}
    alert_rule_test:
      - {alertname: WavehashSourceLost, eval_time: 44m}
      - alertname: WavehashSourceLost
        eval_time: 47m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: The daemon has no connection to its source.}
  - interval: 1m
    input_series:
      - {series: 'wavehash_windows_total', values: 0+12x40 480x60}
    alert_rule_test:
      - {alertname: WavehashDeaf, eval_time: 50m}
      - alertname: WavehashDeaf
        eval_time: 57m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: The daemon runs but searches nothing.}
  - interval: 1m
    input_series:
      - {series: 'wavehash_live_channels', values: 4x40 3x60}
      - {series: 'wavehash_required_channels', values: 4x100}
    alert_rule_test:
      - {alertname: WavehashTooFewChannels, eval_time: 44m}
      - alertname: WavehashTooFewChannels
        eval_time: 47m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: Too few channels are live for any detection.}
  - interval: 1m
    input_series:
      - {series: 'wavehash_live_channels', values: 8x40 7x60}
      - {series: 'wavehash_required_channels', values: 4x100}
      - {series: 'wavehash_channels', values: 8x100}
    alert_rule_test:
      - {alertname: WavehashChannelsMissing, eval_time: 65m}
      - alertname: WavehashChannelsMissing
        eval_time: 72m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: Some channels are silent or late.}
  - interval: 1m
    input_series:
      - {series: 'wavehash_position_timestamp_seconds', values: 0+60x40 2400x60}
    alert_rule_test:
      - {alertname: WavehashFallingBehind, eval_time: 60m}
      - alertname: WavehashFallingBehind
        eval_time: 68m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: The search is more than ten minutes behind the present.}
  - interval: 1m
    input_series:
      - {series: 'wavehash_overloads_total', values: 0x40 1x60}
    alert_rule_test:
      - {alertname: WavehashOverloaded, eval_time: 40m}
      - alertname: WavehashOverloaded
        eval_time: 42m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: The queue ran full and the publisher may have dropped data.}
  - name: One record is dated next year
    interval: 1m
    input_series:
      - {series: 'wavehash_dropped_packets_total{reason="clock_ahead"}', values: 0x40 1x60}
      - {series: 'wavehash_dropped_packets_total{reason="unknown_channel"}', values: 0+5x100}
    alert_rule_test:
      - {alertname: WavehashDroppingPackets, eval_time: 40m}
      - {alertname: WavehashDroppingPackets, eval_time: 55m}
      - alertname: WavehashDroppingPackets
        eval_time: 41m
        exp_alerts:
          - exp_labels: {severity: warning, reason: clock_ahead}
            exp_annotations: {summary: Packets were dropped as clock_ahead.}
  - name: That record lies in the ring at a start
    interval: 1m
    input_series:
      - {series: 'wavehash_dropped_packets_total{reason="clock_ahead"}', values: _x39 1x60}
      - {series: 'process_start_time_seconds', values: _x39 2400x60}
    alert_rule_test:
      - {alertname: WavehashDroppingPackets, eval_time: 55m}
      - alertname: WavehashDroppingPackets
        eval_time: 41m
        exp_alerts:
          - exp_labels: {severity: warning, reason: clock_ahead}
            exp_annotations: {summary: Packets were dropped as clock_ahead.}
  - name: Backlogs or long records come late, for under a minute
    interval: 1m
    input_series:
      - {series: 'wavehash_dropped_samples_total{reason="late"}', values: 0x40 90000x60}
      - {series: 'wavehash_dropped_samples_total{reason="overlap"}', values: 0+5x100}
    alert_rule_test:
      - {alertname: WavehashLateData, eval_time: 40m}
      - {alertname: WavehashLateData, eval_time: 55m}
      - alertname: WavehashLateData
        eval_time: 41m
        exp_alerts:
          - exp_labels: {severity: warning, reason: late}
            exp_annotations: {summary: Data came too late for the live search; its detections are delayed.}
  - name: The daemon has caught up before the first scrape
    interval: 1m
    input_series:
      - {series: 'wavehash_dropped_samples_total{reason="late"}', values: _x39 90000x60}
      - {series: 'process_start_time_seconds', values: _x39 2400x60}
    alert_rule_test:
      - {alertname: WavehashLateData, eval_time: 55m}
      - alertname: WavehashLateData
        eval_time: 41m
        exp_alerts:
          - exp_labels: {severity: warning, reason: late}
            exp_annotations: {summary: Data came too late for the live search; its detections are delayed.}
  - name: Stations are away
    interval: 1m
    input_series:
      - {series: 'wavehash_holes_total', values: 0x40 8x60}
    alert_rule_test:
      - {alertname: WavehashHole, eval_time: 40m}
      - {alertname: WavehashHole, eval_time: 55m}
      - alertname: WavehashHole
        eval_time: 41m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: The search has passed data that had not come.}
  - name: A restart finds that the server ignores times or has wrapped
    interval: 1m
    input_series:
      - {series: 'wavehash_holes_total', values: 8x20 _x18 8x60}
      - {series: 'process_start_time_seconds', values: 0x20 _x18 2400x60}
    alert_rule_test:
      - {alertname: WavehashHole, eval_time: 15m}
      - {alertname: WavehashHole, eval_time: 55m}
      - alertname: WavehashHole
        eval_time: 41m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: The search has passed data that had not come.}
  - name: One hole is filled, and one is not
    interval: 1m
    input_series:
      - {series: 'wavehash_missing_seconds', values: 500x10 9000x5 500x23 9000x60}
    alert_rule_test:
      - {alertname: WavehashHoleStaysOpen, eval_time: 16m}
      - {alertname: WavehashHoleStaysOpen, eval_time: 30m}
      - {alertname: WavehashHoleStaysOpen, eval_time: 50m}
      - alertname: WavehashHoleStaysOpen
        eval_time: 58m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: No source has filled a hole; run wavehash backfill.}
  - name: The second search does not keep up
    interval: 1m
    input_series:
      - {series: 'wavehash_unsearched_seconds', values: 20x10 7200x5 20x23 7200x60}
    alert_rule_test:
      - {alertname: WavehashLateDataWaiting, eval_time: 16m}
      - {alertname: WavehashLateDataWaiting, eval_time: 65m}
      - alertname: WavehashLateDataWaiting
        eval_time: 73m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: Data that has come is still not searched.}
  - name: The disk is full for a moment
    interval: 1m
    input_series:
      - {series: 'wavehash_spool_errors_total', values: 0x40 1x60}
    alert_rule_test:
      - {alertname: WavehashSpoolFailing, eval_time: 40m}
      - {alertname: WavehashSpoolFailing, eval_time: 55m}
      - alertname: WavehashSpoolFailing
        eval_time: 41m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "The spool cannot be written; is the disk full?"}
  - name: A server refuses times
    interval: 1m
    input_series:
      - {series: 'wavehash_source_refuses_times', values: 0x40 1x60}
    alert_rule_test:
      - {alertname: WavehashTimesRefused, eval_time: 40m}
      - alertname: WavehashTimesRefused
        eval_time: 41m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: A server refuses time windows; a restart may leave a hole.}
  - name: One of two sources is down, and then both
    interval: 1m
    input_series:
      - {series: 'wavehash_source_up{source="a"}', values: 1x40 0x60}
      - {series: 'wavehash_source_up{source="b"}', values: 1x60 0x40}
      - {series: 'wavehash_source_connected', values: 1x60 0x40}
    alert_rule_test:
      - {alertname: WavehashOneSourceLost, eval_time: 44m}
      - {alertname: WavehashOneSourceLost, eval_time: 80m}
      - alertname: WavehashOneSourceLost
        eval_time: 47m
        exp_alerts:
          - exp_labels: {severity: warning, source: a}
            exp_annotations: {summary: The daemon has no connection to a.}
  - interval: 1m
    input_series:
      - {series: 'wavehash_last_reload_successful', values: 1x40 0x60}
    alert_rule_test:
      - {alertname: WavehashReloadFailed, eval_time: 40m}
      - alertname: WavehashReloadFailed
        eval_time: 42m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: The files on disk are bad and a restart would fail.}
  - name: The stations are away for half an hour, and their backlog is waited for
    interval: 15s
    input_series:
      - {series: 'wavehash_position_timestamp_seconds', values: -15+15x160 2385x119 4200+15x100}
    alert_rule_test:
      - {alertname: WavehashDetectionsDelayed, eval_time: 40m}
      - {alertname: WavehashDetectionsDelayed, eval_time: 80m}
      - alertname: WavehashDetectionsDelayed
        eval_time: 44m
        exp_alerts:
          - exp_labels: {severity: info}
            exp_annotations: {summary: "An outage, a backlog or long records have held up the search."}
  - name: A backlog is caught up with in half a minute
    interval: 15s
    input_series:
      - {series: 'wavehash_position_timestamp_seconds', values: _x160 600 1500 2415+15x100}
    alert_rule_test:
      - {alertname: WavehashDetectionsDelayed, eval_time: 50m}
      - alertname: WavehashDetectionsDelayed
        eval_time: 43m
        exp_alerts:
          - exp_labels: {severity: info}
            exp_annotations: {summary: "An outage, a backlog or long records have held up the search."}
  - name: Records last 150 s
    interval: 15s
    input_series:
      - {series: 'wavehash_position_timestamp_seconds', values: -15+15x160 2385x9 2535x9 2685x9 2835x9}
    alert_rule_test:
      - {alertname: WavehashDetectionsDelayed, eval_time: 40m}
      - alertname: WavehashDetectionsDelayed
        eval_time: 43m
        exp_alerts:
          - exp_labels: {severity: info}
            exp_annotations: {summary: "An outage, a backlog or long records have held up the search."}
  - name: A damaged file of the spool is found
    interval: 1m
    input_series:
      - {series: 'wavehash_spool_damaged_bytes_total', values: 0x40 4096x40}
    alert_rule_test:
      - {alertname: WavehashSpoolDamaged, eval_time: 40m}
      - {alertname: WavehashSpoolDamaged, eval_time: 60m}
      - alertname: WavehashSpoolDamaged
        eval_time: 42m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: A file of the spool is damaged; check the disk.}
