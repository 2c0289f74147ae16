// Between a request's values and the text that a user edits.

import { isObject, shapes } from "./schema.js";

const NUMBER = /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i;
const WIDTH = 44;

// A number that JavaScript would change, such as a 63-bit seed, stays text. The server reads numbers from text.
const survives = (number, source) => (/^-?\d+$/.test(source) ? Number.isSafeInteger(number) : Number.isFinite(number));

export function parseJson(text) {
  return JSON.parse(text, (_, value, context) => {
    return typeof value === "number" && context && !survives(value, context.source) ? context.source : value;
  });
}

/** Indented JSON with short objects and lists of numbers on one line. `atom` writes whatever has no parts. */
export function pretty(value, atom = JSON.stringify, indent = "") {
  if (typeof value !== "object" || value === null) return atom(value);
  const inner = `${indent}  `;
  const [open, close] = Array.isArray(value) ? "[]" : "{}";
  const parts = Object.entries(value).map(
    ([name, part]) => (isObject(value) ? `${atom(name)}: ` : "") + pretty(part, atom, inner),
  );
  const line = open + parts.join(", ") + close;
  const numbers = Array.isArray(value) && value.every((part) => typeof part === "number");
  if (numbers || !parts.length || (indent && line.length + indent.length <= WIDTH - 12)) return line;
  return `${open}\n${parts.map((part) => inner + part).join(",\n")}\n${indent}${close}`;
}

const onlyLists = (schema) => shapes(schema).every((shape) => shape.type === "array");

/** A list of one keeps its brackets wherever a lone number would mean something else. */
export function toText(value, schema = {}) {
  if (value == null) return "";
  if (typeof value !== "object") return String(value);
  const plainList =
    Array.isArray(value) &&
    value.length > (onlyLists(schema) ? 0 : 1) &&
    value.every((part) => typeof part !== "object");
  return plainList ? value.join(", ") : JSON.stringify(value);
}

/** What a field's text means; undefined if it is empty. Text that means nothing goes as it is, for the server to explain. */
export function fromText(typed, schema) {
  const text = typed.trim();
  const types = shapes(schema).map((shape) => shape.type);
  if (!text) return undefined;
  if (types.every((type) => type === "string")) return text;
  if (/^[[{]/.test(text)) {
    try {
      return parseJson(text);
    } catch {
      return text;
    }
  }
  // A comma between digits may be a decimal comma or a thousands separator, so only a comma and a space make a list.
  const parts = text.replace(/,$/, "").split(/,\s+/);
  const isList = onlyLists(schema) || (types.includes("array") && parts.length > 1);
  return isList ? parts.map(scalar) : scalar(text);
}

function scalar(text) {
  return NUMBER.test(text) && survives(Number(text), text) ? Number(text) : text;
}
