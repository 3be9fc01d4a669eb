// Polls the list of collections, and keeps the panels in step with it and with the URL.

import * as access from "./access.js";
import * as api from "./api.js";
import * as collections from "./collections.js";
import * as neighbours from "./neighbours.js";
import { newestOnly } from "./panel.js";
import * as place from "./place.js";
import * as planner from "./planner.js";

const POLL_MS = 1000;
const SLOWEST_POLL_MS = 5000;
const REST_FACTOR = 5; // A server that is slow to answer is asked less often.

const nextSignal = newestOnly();
let timer = null;
let known = null;
let isLocked = false;
let isCurrent = false;
let fallback = null;
let shown = null;

/** Shows the chosen collection, or else the first one seen. Unless forced, only if it has changed. */
function showChosen(force) {
  if (known === null) return;
  const asked = place.current();
  const named = (name) => known.find((candidate) => candidate.name === name);
  fallback = (named(fallback) ?? known[0])?.name ?? null;
  const name = asked.collection ?? fallback;
  const collection = named(name);
  const state = `${name} ${collection?.fingerprint} ${collection?.count > 0}`;
  collections.markChosen(name, asked);
  if (force || state !== shown) neighbours.show(collection, { ...asked, collection: name });
  shown = state;
}

async function poll() {
  clearTimeout(timer);
  const signal = nextSignal();
  const started = performance.now();
  try {
    const answer = await api.listCollections(signal);
    known = answer.collections;
    access.admit();
    collections.show(answer, performance.now());
    showChosen(!isCurrent);
    if (!isCurrent) planner.show();
    isCurrent = true;
  } catch (error) {
    if (signal.aborted) return;
    access.admit();
    collections.fail(error);
    isCurrent = false;
  }
  const rest = Math.min(REST_FACTOR * (performance.now() - started), SLOWEST_POLL_MS);
  if (!document.hidden) timer = setTimeout(poll, Math.max(POLL_MS, rest));
}

api.events.addEventListener("unauthorized", () => {
  clearTimeout(timer);
  nextSignal();
  isLocked = true;
  isCurrent = false;
  access.ask();
});
access.onKey(() => {
  isLocked = false;
  poll();
});
document.addEventListener("visibilitychange", () => {
  if (!document.hidden && !isLocked) poll();
});
place.onChange(() => showChosen(true));
poll();
