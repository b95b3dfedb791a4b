// This script polls the daemon. The addresses are relative, so that the page also works behind a proxy's prefix.
"use strict";

const PATIENCE_MS = 30000;
const IDLE_MS = 1000;

async function ask(route, parameters = {}) {
  const query = new URLSearchParams(Object.entries(parameters).filter(([, value]) => value != null));
  const response = await fetch(`page/${route}?${query}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error((await response.text()).trim());
  return response.json();
}

// A poller repeats a request while the page is visible. `question()` returns a `route` and its `parameters`, or null.
// `show(answer, question)` and `fail(error)` return how many milliseconds to pause.
class Poller {
  #outdated = false;
  #hurried = false;
  #wake = () => {};

  constructor(question, show, fail) {
    this.#run(question, show, fail);
  }

  // Cut the pause short, and ask again at once.
  hurry() {
    this.#hurried = true;
    this.#wake();
  }

  // Ask again and drop any answer that is on its way, because the reader now wants something else.
  restart() {
    this.#outdated = true;
    this.hurry();
  }

  async #run(question, show, fail) {
    for (;;) {
      const asked = document.hidden ? null : question();
      let pause = IDLE_MS;
      this.#outdated = this.#hurried = false;
      if (asked) {
        const shown = (answer) => (this.#outdated ? 0 : show(answer, asked));
        // A figure that cannot be drawn is reported, and must not end the polling.
        pause = await ask(asked.route, asked.parameters).then(shown, fail).catch(reportError);
      }
      if (!this.#hurried) await new Promise((resolve) => setTimeout((this.#wake = resolve), pause ?? IDLE_MS));
    }
  }
}

// `hasChanged` tells whether a value differs from the last value with that key, so that only changes are drawn again.
const lastSeen = new Map();
function hasChanged(key, value) {
  const text = JSON.stringify(value),
    changed = lastSeen.get(key) !== text;
  lastSeen.set(key, text);
  return changed;
}
