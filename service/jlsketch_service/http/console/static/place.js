// What is being looked at lives in the URL's fragment, so links and the back button work.

const CHOICES = { metric: ["euclidean", "cosine", "dot"], limit: ["10", "20", "50"] };

const listeners = [];

/** `collection` and `key` (a sketch's key, never the API key) are null where none is chosen. */
export function current() {
  const given = new URLSearchParams(location.hash.slice(1));
  const choice = (name) => CHOICES[name].find((v) => v === given.get(name)) ?? CHOICES[name][0];
  return {
    collection: given.get("collection") || null,
    key: given.get("key") || null,
    metric: choice("metric"),
    limit: choice("limit"),
  };
}

export function href(place) {
  const isSet = ([name, value]) => value !== null && value !== CHOICES[name]?.[0];
  return `#${new URLSearchParams(Object.entries(place).filter(isSet))}`;
}

/** Going to the same place again refreshes it. */
export function go(place) {
  if (href(place) !== location.hash) history.pushState(null, "", href(place));
  for (const listener of listeners) listener();
}

export function onChange(listener) {
  listeners.push(listener);
  addEventListener("hashchange", listener);
}
