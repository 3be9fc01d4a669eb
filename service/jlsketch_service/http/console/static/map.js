// Draws a key and its neighbours as labelled points. The first key is the query.

import { svg } from "./dom.js";
import { keyText } from "./format.js";

const MARGIN = 30;
const LETTER = 7.3; // The width of one letter of the labels' monospaced font.
const LINE = 14;
const CLEARANCE = 8;
const LONGEST_LABEL = 24;

/** `visit(key)` is called on a click, and `highlight(rank)` as the pointer moves. */
export function drawMap(width, keys, points, { visit, highlight }) {
  const height = keys.length > 11 ? Math.min(width, 520) : 338;
  const spots = fit(points, width, height);
  const taken = spots.map(([x, y]) => ({ x: x - 5, y: y - 5, width: 10, height: 10 }));
  const marks = keys.map((key, rank) => {
    const [cx, cy] = spots[rank];
    const texts = [shortened(keyText(key)), ...(rank ? [`#${rank}`] : [])];
    const label = freeLabel(texts, spots[rank], taken, width);
    if (label) taken.push(label);
    return svg(
      "g",
      {
        class: rank ? "point" : "point query",
        "data-rank": rank,
        click: () => visit(key),
        pointerenter: () => highlight(rank),
        pointerleave: () => highlight(null),
      },
      svg("title", {}, keyText(key)),
      svg("circle", { cx, cy, r: rank ? 5 : 7 }),
      label ? svg("text", { x: label.x, y: label.y + LINE - 3 }, label.text) : "",
    );
  });
  const [[x1, y1], ...others] = spots;
  const spokes = others.map(([x2, y2], i) => svg("line", { x1, y1, x2, y2, "data-rank": i + 1 }));
  const name = `Map of ${keyText(keys[0])} and its neighbours, which the table lists`;
  return svg(
    "svg",
    { width, height, role: "img", "aria-label": name },
    ...spokes,
    ...marks.reverse(),
  );
}

/** One scale for both axes, or the map would distort distances further. */
function fit(points, width, height) {
  const axes = [width, height].map((size, axis) => {
    const values = points.map((point) => point[axis]);
    const [low, high] = [Math.min(...values), Math.max(...values)];
    return { size, middle: (low + high) / 2, zoom: (size - 2 * MARGIN) / (high - low || 1) };
  });
  const zoom = Math.min(...axes.map((axis) => axis.zoom));
  return points.map((point) =>
    axes.map(({ size, middle }, i) => size / 2 + zoom * (point[i] - middle)),
  );
}

/** Keeps both ends, since keys often share a prefix. */
function shortened(text) {
  const letters = [...text];
  if (letters.length <= LONGEST_LABEL) return text;
  return [...letters.slice(0, 8), "…", ...letters.slice(9 - LONGEST_LABEL)].join("");
}

/** The first of the texts that fits beside the spot without covering anything, and where. */
function freeLabel(texts, [x, y], taken, mapWidth) {
  const boxes = texts.flatMap((text) => {
    const width = LETTER * text.length;
    const [right, left, centre] = [x + CLEARANCE + 2, x - CLEARANCE - 2 - width, x - width / 2];
    const [level, above, below] = [y - LINE / 2, y - CLEARANCE - LINE, y + CLEARANCE];
    const corners = [
      [right, level],
      [left, level],
      ...[centre, x, x - width].flatMap((start) => [
        [start, above],
        [start, below],
      ]),
    ];
    return corners.map((corner) => ({ text, x: corner[0], y: corner[1], width, height: LINE }));
  });
  const isInside = (box) => box.x >= 2 && box.x + box.width <= mapWidth - 2;
  return boxes.find((box) => isInside(box) && !taken.some((other) => overlap(box, other)));
}

const overlap = (a, b) =>
  a.x < b.x + b.width && b.x < a.x + a.width && a.y < b.y + b.height && b.y < a.y + a.height;
