// Numbers and keys, as people read them.

import { html } from "./dom.js";

const BYTE_UNITS = ["B", "kB", "MB", "GB", "TB", "PB"];
// What shows as nothing, as a plain space, or reorders the text around it.
const UNSEEN = /((?! )[\p{C}\p{Z}\p{Default_Ignorable_Code_Point}]|^ | $)/gu;

const formatter = (options) => new Intl.NumberFormat("en", options).format;

export const count = formatter({ maximumFractionDigits: 0 });
export const compact = formatter({ notation: "compact", maximumSignificantDigits: 3 });

/** Rounded to significant digits, with an exponent only where it would be long without. */
export function number(value, digits = 3, options = {}) {
  if (value === 0) return "0";
  const isPlain = Math.abs(value) >= 1e-4 && Math.abs(value) < 1e7;
  return formatter({
    notation: isPlain ? "standard" : "scientific",
    maximumSignificantDigits: digits,
    ...options,
  })(value).toLowerCase();
}

/** Always three digits, so that a column lines up. */
export const estimate = (value, roundingMode = "halfExpand") =>
  number(value, 3, { minimumSignificantDigits: 3, roundingMode });

/** Rounded outwards, so that it holds whatever the server's interval holds. */
export const interval = (low, high) => `${estimate(low, "floor")} to ${estimate(high, "ceil")}`;

export function bytes(size) {
  const rounded = Number(size.toPrecision(3));
  const unit = Math.min(Math.floor(Math.log10(rounded || 1) / 3), BYTE_UNITS.length - 1);
  return `${number(rounded / 1000 ** unit)} ${BYTE_UNITS[unit]}`;
}

/** A message from the server as a sentence. A setting's name keeps its case. */
export function sentence(text) {
  const startsWithName = /^(\w+_|eps |delta )/.test(text);
  const start = startsWithName ? text : text.replace(/^[a-z]/, (letter) => letter.toUpperCase());
  return /[.?]$/.test(text) ? start : `${start}.`;
}

const escape = (letter) => `\\u{${letter.codePointAt(0).toString(16).toUpperCase()}}`;

/** A key on one line, with its unseen characters written out. */
export const keyText = (key) => key.replace(UNSEEN, escape);

/** The same, with those characters marked, so that a key which only spells one looks different. */
export function keyElement(key) {
  const parts = key.split(UNSEEN).map((part, i) => (i % 2 ? html("mark", {}, escape(part)) : part));
  return html("bdi", { class: "key", title: keyText(key) }, ...parts);
}
