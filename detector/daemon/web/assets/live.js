// This script runs the live page, which polls the daemon for status, history and waveforms at three different paces.
"use strict";

const { name: folder, version } = embedded();
const STATUS_MS = 400,
  HISTORY_MS = 5000,
  HISTORY_AFTER_NEWS_MS = 1500,
  WAVEFORMS_MS = 30000,
  RETRY_MS = 2000;
let total = null,
  historyAt = 0,
  historyIsStale = false;

function showState(text, kind) {
  Object.assign(byId("state"), { textContent: text, className: `badge ${kind}` });
}

function showStatus(status) {
  if (status.version !== version) location.reload();
  const wasAway = document.body.classList.contains("stale");
  document.body.classList.remove("stale");
  showState(status.problem ?? (status.templates ? "searching" : "listening"), status.problem ? "doubtful" : "good");
  const summary = [
    ["Channels", channelSummary(status.channels)],
    ["Detections", total === null ? "…" : whole(total)],
    ...(status.position ? [["Searched up to (UTC)", clock(status.position, status.decimals > 3 ? 3 : 0)]] : []),
  ];
  if (hasChanged("summary", summary)) showFacts(byId("summary"), summary);
  if (hasChanged("settings", status.settings)) showFacts(byId("settings"), status.settings);
  if (hasChanged("channels", status.channels)) showChannels(status.channels);
  showDetections(status, choose);
  historyIsStale = hasChanged("changes", [status.changes, status.templates]) || historyIsStale || wasAway;
  if (historyIsStale && performance.now() - historyAt > HISTORY_AFTER_NEWS_MS) {
    [historyIsStale, historyAt] = [false, performance.now()];
    pollers.history.hurry();
  }
  if (hasChanged("shown", shownRow() ?? [choice.group, listed[0]]) || wasAway) pollers.waveforms.hurry();
  return STATUS_MS;
}

function showAbsence(error) {
  const unanswered = error instanceof TypeError || error instanceof DOMException;
  document.body.classList.add("stale");
  showState(unanswered ? "no answer from the daemon; trying again" : shortened(error.message, 200), "bad");
  return 1000;
}

function takeHistory(history) {
  historyAt = performance.now();
  if ("read" in history) {
    byId("reading").textContent = `Reading the stored detections: ${whole(history.read)} so far.`;
    return 250;
  }
  total = history.detections;
  showHistory(history, (group) => choose(group, null));
  return HISTORY_MS;
}

function choose(group, row) {
  Object.assign(choice, { group, row });
  if (group !== null && !row) byId("detections").scrollIntoView({ behavior: "smooth" });
  pollers.status.restart();
  pollers.waveforms.restart();
}

function excuseHistory(error) {
  byId("reading").textContent = `The figures below are not up to date: ${error.message}`;
  return RETRY_MS;
}

function takeWaveforms(overlay, question) {
  showWaveforms(overlay, question);
  return WAVEFORMS_MS;
}

const statusQuestion = () => ({ route: "status", parameters: { group: choice.group } });
const historyQuestion = () => ({ route: "history", parameters: { seconds: byId("period").value || null } });
const pollers = {
  status: new Poller(statusQuestion, showStatus, showAbsence),
  history: new Poller(historyQuestion, takeHistory, excuseHistory),
  waveforms: new Poller(waveformQuestion, takeWaveforms, () => RETRY_MS),
};
byId("name").textContent = folder;
byId("period").onchange = () => pollers.history.restart();
byId("follow").onclick = () => choose(null, null);
