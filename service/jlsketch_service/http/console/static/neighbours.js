// A key's neighbours: the form, the table with error bars, and the map beside it.

import * as api from "./api.js";
import { canvas, cell, html, link } from "./dom.js";
import * as format from "./format.js";
import { layOut } from "./layout.js";
import { drawMap } from "./map.js";
import { Panel } from "./panel.js";
import * as place from "./place.js";
import { linearScale } from "./scales.js";
import { Suggestions } from "./suggestions.js";

const panel = new Panel("neighbours");
const form = panel.find("form");
const fields = form.elements;
const body = panel.find("tbody");
const setMap = canvas(panel.find(".map"));
const suggestions = new Suggestions(panel.find(".suggestions"), (key) => {
  visit(key);
  fields.key.focus();
});
let here = null;

/** `collection` is undefined where the server has none of the name that `asked` gives. */
export function show(collection, asked) {
  const isAnother = asked.collection !== here?.collection;
  here = { ...asked };
  panel.root.hidden = asked.collection === null;
  panel.find(".subject").textContent = `in ${asked.collection}`;
  form.hidden = !collection?.count;
  fields.key.value = format.keyText(asked.key ?? "");
  fields.metric.value = asked.metric;
  fields.limit.value = asked.limit;
  if (isAnother) panel.result.hidden = true;
  if (form.hidden) suggestions.clear();
  else suggestions.show(collection.name, "");
  panel.load("Searching…", async (signal) => {
    if (!collection) panel.empty("The server does not list a collection of this name.");
    else if (!collection.count)
      panel.empty("This collection has no keys yet. Send some with “jlsketch ingest”.");
    else await search(collection, signal);
  });
}

async function search(collection, signal) {
  const { name } = collection;
  if (here.key === null) {
    [here.key = null] = (await api.listKeys(name, { limit: 1 }, signal)).keys;
    fields.key.value ||= format.keyText(here.key ?? "");
  }
  const { key, metric, limit } = here;
  const found = await api.query(
    name,
    "search",
    { query: key, metric, limit: Number(limit) },
    signal,
  );
  if (!found.results.length) {
    panel.empty("There is no other key to compare this one with.");
    return;
  }
  const keys = [key, ...found.results.map((hit) => hit.key)];
  const map = await mapOf(name, keys, metric, signal);
  const hadFocus = body.contains(document.activeElement);
  showHits(found);
  panel.find(".promise").textContent = promise(found, collection);
  panel.find(".distortion").textContent = map.caption;
  panel.show();
  setMap(map.draw);
  if (hadFocus) body.querySelector("button").focus();
}

async function mapOf(collection, keys, metric, signal) {
  // A dot product is not a distance. 1 - cos is half the squared distance between unit vectors.
  const byAngle = metric === "cosine";
  const asked = { a: keys, metric: byAngle ? "cosine" : "euclidean" };
  try {
    const { values } = await api.query(collection, "distances", asked, signal);
    const { points, stress } = layOut(byAngle ? values.map((row) => row.map(chord)) : values);
    return {
      draw: (width) => drawMap(width, keys, points, { visit, highlight }),
      caption:
        `The distances between these ${byAngle ? "keys' directions" : "keys"}, flattened to two ` +
        `dimensions, which distorts them by about ${format.count(100 * stress)}%.`,
    };
  } catch (error) {
    signal.throwIfAborted();
    return { draw: null, caption: `No map: ${error.message}.` };
  }
}

const chord = (cosineDistance) => Math.sqrt(2 * Math.max(cosineDistance, 0));

function promise({ confidence, guarantee }, { spec }) {
  if (guarantee === "exact")
    return "Vectors are kept whole here, so the values are exact up to rounding.";
  const miss = 1 - confidence;
  const chance = miss < 1e-6 ? "above 99.9999" : format.number(100 * confidence, 6);
  const selection = spec.n_points
    ? `The collection is sized to cover all pairs among ${format.count(spec.n_points)} points.`
    : "A search favours lucky estimates, so its results miss more often.";
  return `For a pair chosen in advance, an interval holds with chance ${chance}% (${guarantee}). ${selection}`;
}

function showHits({ results: hits, guarantee }) {
  // Exact values have intervals of no width, which would leave an axis with equal labels.
  const ends = hits.flatMap(({ value, low, high }) => [low, high, 0.97 * value, 1.03 * value]);
  const scale = linearScale(Math.min(...ends), Math.max(...ends), 4);
  const tick = (value) => placed("tick", scale(value), 0, tickText(value));
  panel.find(".axis").replaceChildren(html("div", { class: "track" }, ...scale.ticks.map(tick)));
  body.replaceChildren(...hits.map((hit, i) => hitRow(hit, i + 1, scale, guarantee === "exact")));
}

function tickText(value) {
  const hasSuffix = Math.abs(value) >= 1e4 && Math.abs(value) < 1e15;
  return hasSuffix ? format.compact(value) : format.number(value);
}

function hitRow({ key, value, low, high }, rank, scale, isExact) {
  const interval = isExact ? "exact" : format.interval(low, high);
  const bar = html(
    "div",
    { class: "track", role: "img", "aria-label": interval, title: interval },
    ...scale.ticks.map((tick) => placed("rule", scale(tick))),
    placed("bar", scale(low), scale(high) - scale(low)),
    placed("dot", scale(value)),
  );
  const [on, off] = [() => highlight(rank), () => highlight(null)];
  return html(
    "tr",
    { "data-rank": rank, pointerenter: on, pointerleave: off, focusin: on, focusout: off },
    cell("number muted", String(rank)),
    html(
      "th",
      { scope: "row" },
      link(() => visit(key), format.keyElement(key)),
    ),
    cell("number", format.estimate(value)),
    cell("number muted optional", interval),
    cell("plot", bar),
  );
}

/** Through the style object, since the Content-Security-Policy forbids style attributes. */
function placed(kind, start, length = 0, ...children) {
  const element = html("span", { class: kind }, ...children);
  element.style.left = `${100 * start}%`;
  if (length) element.style.width = `${100 * length}%`;
  return element;
}

function highlight(rank) {
  for (const element of panel.root.querySelectorAll("[data-rank]")) {
    element.classList.toggle("active", element.dataset.rank === String(rank));
  }
}

function visit(key) {
  place.go({ ...here, key, metric: fields.metric.value, limit: fields.limit.value });
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  // The field shows unseen characters written out. Left as it is, it stands for the real key.
  const isUnchanged = fields.key.value === format.keyText(here.key ?? "");
  visit(isUnchanged ? here.key : fields.key.value);
});
fields.key.addEventListener("input", () => suggestions.show(here.collection, fields.key.value));
for (const select of [fields.metric, fields.limit]) {
  select.addEventListener("change", () => form.requestSubmit());
}
