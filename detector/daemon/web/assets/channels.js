// This script shows each channel's state and delay. Channels in trouble come first.
"use strict";

const CHANNEL_STATES = {
  stalled: "bad",
  unusable: "bad",
  "clock ahead": "bad",
  late: "doubtful",
  "no data yet": "doubtful",
  live: "good",
};
const CHANNEL_COLUMNS = [
  { title: "Channel", key: "channel" },
  { title: "State", key: "state", badge: (state) => CHANNEL_STATES[state] },
  { title: "Delay", key: "delay", format: duration },
  { title: "Behind the others", key: "behind", format: duration },
];

function showChannels(channels) {
  const section = byId("channels"),
    rank = ({ state }) => Object.keys(CHANNEL_STATES).indexOf(state);
  showTable(section.querySelector("table"), channels.length ? CHANNEL_COLUMNS : [], d3.sort(channels, rank));
  section.querySelector(".note").textContent = channels.length
    ? "The delay is the age of a channel's newest sample by the daemon's clock."
    : "No channel has sent data yet.";
}

// Return a summary of the channels' states, such as "7 live, 2 stalled".
function channelSummary(channels) {
  const counts = d3.rollup(
    channels,
    (own) => own.length,
    ({ state }) => state,
  );
  const states = Object.keys(CHANNEL_STATES)
    .reverse()
    .filter((state) => counts.has(state));
  return (
    states.map((state) => `${whole(counts.get(state))} ${state.replace("no data yet", "without data")}`).join(", ") ||
    "none yet"
  );
}
