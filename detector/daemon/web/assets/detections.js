// This script shows the latest detections, and the waveforms of the chosen detection.
"use strict";

// The reader may have clicked a family or template, and a detection. With neither, the page shows the newest detection.
const choice = { group: null, row: null };
const FATE = { title: "", key: "fate", badge: (fate) => (fate === "retracted" ? "bad" : "doubtful") };
const LACKS = {
  data: "The spool does not hold all of these samples, for it keeps only recent data. There the template stands alone.",
  template: "The template is no longer in the library, so there are no waveforms to show.",
  detection: "There is no such detection. It may have been retracted when late data was searched.",
};
let listed = [],
  decimals = 2;

function shownRow() {
  if (choice.row) return listed.find(({ sequence }) => sequence === choice.row.sequence) ?? choice.row;
  return choice.group === null ? (listed.find(({ fate }) => fate !== "retracted") ?? listed[0]) : undefined;
}

function showDetections(status, choose) {
  ({ decimals } = status);
  listed = status.detections.map((row) => ({ ...row, time: clock(row.time, decimals) }));
  if (!hasChanged("detections", [listed, choice, status.templates])) return;
  const section = byId("detections"),
    shown = shownRow();
  const columns = detectionColumns(listed);
  if (listed.some(({ fate }) => fate)) columns.splice(1, 0, FATE);
  showTable(section.querySelector("table"), columns, listed).forEach((line, n) => {
    line.classList.toggle("retracted", listed[n].fate === "retracted");
    line.setAttribute("aria-current", listed[n].sequence === shown?.sequence);
    opens(line, () => choose(choice.group, listed[n]));
  });
  byId("choice").hidden = choice.group === null && !choice.row;
  byId("chosen").textContent = choice.group === null ? "" : `Only ${choice.group}.`;
  section.querySelector(".note").textContent = listed.length
    ? "The one that was found last is at the top. Click a row to see its waveforms."
    : status.templates
      ? "Nothing has been detected yet."
      : "There is no template yet. The daemon is listening for sources that repeat, and will learn them.";
}

function waveformQuestion() {
  const row = shownRow();
  if (row) return { route: "waveforms", parameters: { sequence: row.sequence }, row };
  return choice.group === null ? null : { route: "waveforms", parameters: { group: choice.group } };
}

function showWaveforms(overlay, { row }) {
  const { windows, sampling, lacks, channel, of } = overlay;
  const title = row
    ? `${row.time}, by ${row.template}${of > windows.length ? `: the best ${windows.length} of ${of} windows` : ""}`
    : `The latest detections of ${choice.group}${channel ? `, on ${channel}` : ""}`;
  if (!hasChanged("waveforms", [overlay, title])) return;
  panel("waveforms", overlay, (parent) => {
    element(parent, "h3", title);
    if (lacks) element(parent, "p", LACKS[lacks], "note lacks");
    const named = row ? windows : windows.map((one) => ({ ...one, name: clock(one.name, decimals) }));
    if (windows.length) drawWaveforms(parent, named, sampling);
  });
}
