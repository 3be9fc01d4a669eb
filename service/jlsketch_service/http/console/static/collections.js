// The table of collections. Rows are updated in place, so that focus and selected text survive.

import { cell, html, svg } from "./dom.js";
import * as format from "./format.js";
import { Panel } from "./panel.js";
import * as place from "./place.js";
import { HISTORY, Rate } from "./rate.js";

const COLUMNS = [
  ["optional", (c) => `${c.method}, ${c.guarantee}`],
  ["number optional", (c) => format.number(c.eps)],
  ["number optional", (c) => format.count(c.output_dim)],
  ["number", (c) => format.count(c.count)],
  ["number", (c) => format.bytes(c.bytes)],
  ["number optional", (c) => format.count(c.applied)],
];
const SPARK = { width: 2 * HISTORY, height: 16 };

const panel = new Panel("collections");
const body = panel.find("tbody");
const rows = new Map();

function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

class Row {
  #rate = new Rate();
  #cells = COLUMNS.map(([classes]) => cell(classes));
  #line = svg("polyline");
  #speed = html("span", { class: "speed" });

  constructor(name) {
    const spark = svg(
      "svg",
      { class: "spark optional", "aria-hidden": true, ...SPARK },
      this.#line,
    );
    const heading = html("th", { scope: "row" }, (this.link = html("a", {}, name)));
    this.element = html("tr", {}, heading, ...this.#cells, cell("number", spark, this.#speed));
  }

  update(collection, time) {
    COLUMNS.forEach(([, text], i) => setText(this.#cells[i], text(collection)));
    this.#rate.add(collection.applied, time);
    const { history } = this.#rate;
    setText(this.#speed, history.length ? `${format.compact(history.at(-1))}/s` : "…");
    const peak = Math.max(...history) || 1;
    const point = (rate, i) => [
      SPARK.width - 2 * (history.length - i),
      1 + (SPARK.height - 2) * (1 - rate / peak),
    ];
    this.#line.setAttribute("points", history.map(point).join(" "));
  }
}

export function show({ collections, damaged }, time) {
  const names = new Set(collections.map(({ name }) => name));
  for (const [name, row] of rows) {
    if (names.has(name)) continue;
    row.element.remove();
    rows.delete(name);
  }
  collections.forEach((collection, i) => {
    if (!rows.has(collection.name)) {
      rows.set(collection.name, new Row(collection.name));
      body.insertBefore(rows.get(collection.name).element, body.children[i] ?? null);
    }
    rows.get(collection.name).update(collection, time);
  });
  if (damaged.length) {
    panel.result.hidden = !collections.length;
    panel.say(
      `Damaged, and not served: ${damaged.join(", ")}. The server's log has the cause.`,
      "error",
    );
  } else if (collections.length) {
    panel.show();
  } else {
    panel.empty(
      "No collections yet. Make one with “jlsketch create NAME”, and it will appear here.",
    );
  }
}

export function markChosen(chosen, asked) {
  for (const [name, { link }] of rows) {
    link.href = place.href({ ...asked, collection: name, key: null, metric: null });
    link.ariaCurrent = String(name === chosen);
  }
}

export function fail(error) {
  panel.result.hidden = true;
  panel.say(`${format.sentence(error.message)} Trying again…`, "error");
}

panel.say("Loading the collections…", "loading");
