// This script builds the report from the data that is embedded in the page.
"use strict";

const report = embedded(),
  familyOf = new Map(report.family_of);
const detections = report.rows.map((values, number) => {
  const row = { number };
  report.fields.forEach((key, n) => (row[key] = values[n]));
  row.family = familyOf.get(row.template);
  return row;
});

function summary() {
  if (!detections.length) return [["Detections", "0"]];
  const fit = report.frequencies?.fit,
    own = report.own_events;
  const [first, last] = [0, -1].map((n) => clock(detections.at(n).time, report.period.seconds < 120 ? 6 : 0));
  return [
    ["Detections", whole(detections.length)],
    ...(own
      ? [
          ["New events", whole(detections.length - own)],
          ["Templates' own events", whole(own)],
        ]
      : []),
    ["Templates that detected", whole(new Set(detections.map(({ template }) => template)).size)],
    ...(report.relocated === null ? [] : [["Relocated", whole(report.relocated)]]),
    ...(fit
      ? [
          ["Completeness, Mc", completenessOf(fit)],
          ["b-value", plusMinus(fit.b_value, fit.b_error)],
        ]
      : []),
    ["First and last (UTC)", `${first} to ${last}`],
  ];
}

function furtherColumns() {
  const [unit, scale] = d3.max(detections, ({ lag_mad }) => lag_mad) > 1e-4 ? ["ms", 1e3] : ["µs", 1e6];
  const lags = { title: `Spread of the lags (${unit})`, key: "lag_mad", format: (value) => (value * scale).toFixed(2) };
  return report.by_hamming ? [lags, { title: "Hamming distance", key: "hamming", format: whole }] : [lags];
}

byId("name").textContent = report.name;
showFacts(byId("summary"), summary());
const lowest = detections.length ? `; the lowest ncc is ${d3.min(detections, ({ ncc }) => ncc).toFixed(3)}` : "";
showFacts(byId("settings"), [...(report.has_config ? [] : [["Threshold", `not known${lowest}`]]), ...report.settings]);
if (!report.has_config)
  byId("lacking").textContent = "Make the report with --config to see the threshold and the other settings.";
byId("detections").hidden = !detections.length;
showTimeline(report, detectionTable(detections, detectionColumns(detections, furtherColumns()), report.waves));
showCoverage(report);
// Panels that stand side by side share the width, so all of them are shown before any is drawn.
for (const id of ["frequencies", "correlations"]) byId(id).hidden = !report[id];
panel("frequencies", report.frequencies, drawFrequencies);
panel("correlations", report.correlations, drawCorrelations);
showMap(report.map, report.catalog === null ? "relocated events" : `events of ${report.catalog}`);
