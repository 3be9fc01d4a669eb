// A card with a status line and a result, and its loading, empty and error states.

import { sentence } from "./format.js";

/** Returns a function that aborts the signal it gave last, so that only the newest work lands. */
export function newestOnly() {
  let controller = null;
  return () => {
    controller?.abort();
    controller = new AbortController();
    return controller.signal;
  };
}

export class Panel {
  #nextSignal = newestOnly();

  constructor(id) {
    this.root = document.getElementById(id);
    this.status = this.find(".status");
    this.result = this.find(".result");
  }

  find(selector) {
    return this.root.querySelector(selector);
  }

  say(text, kind = "") {
    this.status.className = `status ${kind}`;
    // A screen reader would read the same words out again.
    if (this.status.textContent !== text) this.status.textContent = text;
  }

  show() {
    this.result.hidden = false;
    this.say("");
  }

  empty(text) {
    this.result.hidden = true;
    this.say(text, "empty");
  }

  fail(error) {
    this.result.hidden = true;
    this.say(sentence(error.message), "error");
  }

  /** Runs `work(signal)` in place of any earlier work. An old result stays, dimmed, meanwhile. */
  async load(label, work) {
    const signal = this.#nextSignal();
    if (this.result.hidden) this.say(label, "loading");
    this.result.ariaBusy = "true";
    try {
      await work(signal);
    } catch (error) {
      if (!signal.aborted) this.fail(error);
    } finally {
      if (!signal.aborted) this.result.ariaBusy = "false";
    }
  }
}
