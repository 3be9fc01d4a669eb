// Builds elements. A string always becomes a text node, never markup.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else node.setAttribute(name, value);
  }
  node.append(...children);
  return node;
}

/** An attribute whose value is a function listens for the event of that name. */
export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const cell = (classes, ...children) => html("td", { class: classes }, ...children);

export const link = (click, ...children) =>
  html("button", { type: "button", class: "link", click }, ...children);

/**
 * Returns a function that takes `draw(width)`, and keeps its drawing in the container. A figure
 * is drawn again for each width, because scaling it would shrink its text.
 */
export function canvas(container) {
  let draw = null;
  let drawnWidth = 0;
  function refresh() {
    drawnWidth = container.clientWidth;
    container.replaceChildren(...(draw && drawnWidth ? [draw(drawnWidth)] : []));
  }
  new ResizeObserver(() => {
    if (container.clientWidth !== drawnWidth) requestAnimationFrame(refresh);
  }).observe(container);
  return (next) => {
    draw = next;
    refresh();
  };
}
