// This script formats numbers and times as text.
"use strict";

const fixed = (digits) => (value) => value.toFixed(digits);
const whole = (value) => value.toLocaleString("en");
const counted = (count, noun, plural = `${noun}s`) => `${whole(count)} ${count === 1 ? noun : plural}`;
const shortened = (name, most) => (name.length > most ? `${name.slice(0, most - 1)}…` : name);

// Shorten an ISO time to `decimals` decimals of a second.
const clock = (time, decimals = 0) => time.slice(0, decimals ? 20 + decimals : 19).replace("T", " ");

// Return the unit that suits a short time, and how many of that unit make a second.
const unitOf = (seconds) => (seconds < 2e-3 ? ["µs", 1e6] : seconds < 1 ? ["ms", 1e3] : ["s", 1]);

function duration(seconds) {
  if (seconds && Math.abs(seconds) < 0.1) return `${+(1000 * seconds).toFixed(1)} ms`;
  const units = [
    ["years", 31557600],
    ["d", 86400],
    ["h", 3600],
    ["min", 60],
  ];
  const [unit, size] = units.find(([, size]) => Math.abs(seconds) >= 2 * size) ?? ["s", 1];
  return `${(seconds / size).toFixed(1)} ${unit}`;
}

function bandOf([low, high]) {
  const [unit, size] = high >= 1e4 ? ["kHz", 1e3] : ["Hz", 1];
  return `${low / size} to ${high / size} ${unit}`;
}
