// Asking the daemon. The addresses are relative, so that the page also works behind a proxy's prefix.
"use strict";

const PATIENCE_MS = 30000;
const IDLE_MS = 1000;

async function ask(route, parameters = {}) {
  const query = new URLSearchParams(Object.entries(parameters).filter(([, value]) => value != null));
  const response = await fetch(`page/${route}?${query}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error((await response.text()).trim());
  return response.json();
}

// Asks again and again while the page is visible. `question()` gives a `route` and its `parameters`, or nothing.
// `show(answer, question)` and `fail(error)` return how many milliseconds to pause.
class Poller {
  #outdated = false;
  #hurried = false;
  #wake = () => {};

  constructor(question, show, fail) {
    this.#run(question, show, fail);
  }

  // Cuts the pause short.
  hurry() {
    this.#hurried = true;
    this.#wake();
  }

  // The reader wants something else, so an answer that is on its way is dropped.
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

// Whether `value` differs from what it was at the last call with this key. What has not changed is not drawn again.
const lastSeen = new Map();
function hasChanged(key, value) {
  const text = JSON.stringify(value),
    changed = lastSeen.get(key) !== text;
  lastSeen.set(key, text);
  return changed;
}
