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
  - interval: 1m
    input_series:
      - {series: 'wavehash_dropped_packets_total{reason="clock_ahead"}', values: 0x10 1x29 2+5x60}
      - {series: 'wavehash_dropped_packets_total{reason="unknown_channel"}', values: 0+5x100}
    alert_rule_test:
      - {alertname: WavehashDroppingPackets, eval_time: 50m}
      - alertname: WavehashDroppingPackets
        eval_time: 58m
        exp_alerts:
          - exp_labels: {severity: warning, reason: clock_ahead}
            exp_annotations: {summary: Packets keep being dropped as clock_ahead.}
  - interval: 1m
    input_series:
      - {series: 'wavehash_dropped_samples_total{reason="late"}', values: 0x40 1+100x60}
      - {series: 'wavehash_dropped_samples_total{reason="overlap"}', values: 0+5x100}
    alert_rule_test:
      - {alertname: WavehashLateData, eval_time: 50m}
      - alertname: WavehashLateData
        eval_time: 58m
        exp_alerts:
          - exp_labels: {severity: warning, reason: late}
            exp_annotations: {summary: Data keeps arriving later than max_latency.}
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
