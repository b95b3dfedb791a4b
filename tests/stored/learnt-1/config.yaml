sampling_rate: 100
band: [2, 15]
template: {before: 0.5, length: 4.0}
detection: {threshold: 0.5, min_separation: 3.0, min_channels: 3}
learn: {enabled: true}
