// This script shows the time series, the map and the learnt templates.
"use strict";

const PERIODS = [
  ["second", 1],
  ["10 seconds", 10],
  ["minute", 60],
  ["10 minutes", 600],
  ["hour", 3600],
  ["6 hours", 21600],
  ["day", 86400],
  ["week", 604800],
  ["30 days", 2592000],
  ["year", 31557600],
];
const LEARNT_COLUMNS = [
  { title: "Template", key: "id" },
  { title: "Learnt (UTC)", key: "learnt" },
  { title: "Events stacked", key: "events", format: whole },
  { title: "Best ncc", key: "ncc", format: fixed(2) },
  { title: "Detections", key: "detections", format: whole },
];

function showHistory(history, chooseGroup) {
  const { period, rates, magnitudes, families, coverage, map, learnt } = history;
  if (hasChanged("timeline", [period, rates, magnitudes, families])) showTimeline(history, chooseGroup);
  if (hasChanged("coverage", [period, coverage])) showCoverage(history);
  if (hasChanged("map", map)) showMap(map);
  if (hasChanged("learnt", learnt)) showLearnt(learnt, chooseGroup);
  offerPeriods(history.whole_seconds ?? 0);
  byId("reading").textContent = period && !rates && history.detections ? "Nothing was detected in this time." : "";
}

// Offer the periods that are shorter than all of the data, but not vanishingly short beside it.
function offerPeriods(wholeSeconds) {
  const select = byId("period"),
    chosen = select.value;
  const fits = ([, seconds]) =>
    (seconds < wholeSeconds && seconds >= Math.min(600, wholeSeconds / 1000)) || `${seconds}` === chosen;
  const offered = PERIODS.filter(fits).reverse();
  byId("periods").hidden = !offered.length;
  if (!hasChanged("periods", offered)) return;
  select.replaceChildren(
    new Option("all of the data", ""),
    ...offered.map(([name, seconds]) => new Option(`the last ${name}`, seconds)),
  );
  select.value = chosen;
}

function showLearnt(learnt, chooseGroup) {
  const section = byId("learnt");
  section.hidden = !learnt;
  if (!learnt) return;
  const rows = learnt.rows.map((row) => ({ ...row, learnt: clock(row.learnt) }));
  showTable(section.querySelector("table"), rows.length ? LEARNT_COLUMNS : [], rows).forEach((line, n) => {
    opens(line, () => chooseGroup(rows[n].id));
  });
  const some = rows.length < learnt.count ? `These are the latest of ${whole(learnt.count)}. ` : "";
  section.querySelector(".note").textContent = rows.length
    ? `${some}Click a row to see its waveforms.`
    : "None has been learnt yet.";
}
