// A form for any object in the API. It edits the request in place, so it keeps whatever it has no field for.

import { element, fill } from "../dom.js";
import { capitalised } from "../format.js";
import { isObject, shapeOf, shapes, starter, typeName } from "./schema.js";
import { fromText, toText } from "./text.js";

const LABELS = {
  rel_tol: "Relative error",
  abs_tol: "Absolute error",
  max_ms: "Time cap, ms",
  black_scholes: "Black-Scholes",
  local_vol: "Local volatility",
  cir: "CIR short rate",
  lmm: "LIBOR market",
  cev: "CEV",
  v0: "v0",
  r0: "r0",
};
const MOST_ENTRIES = 50;
const ALWAYS_SHOWN = ["method", "accuracy", "rel_tol", "max_ms", "greeks", "id", "levels"];
const label = (name) => LABELS[name] ?? capitalised(name.replaceAll("_", " "));
const help = (schema) => schema.description?.replaceAll("`", "");
let nextId = 0;

/** Fill `form` with fields for `request`. `onEdit` follows each change. */
export function buildForm(form, schema, request, onEdit) {
  function redraw(focusPath) {
    fill(form, members(schema, root), element("p", { class: "help note", "aria-hidden": "true" }));
    if (focusPath !== undefined) holder(form, focusPath)?.querySelector("select, input, button")?.focus();
  }
  const root = { path: "", get: () => request, set: () => onEdit(), redraw };
  form.addEventListener("focusin", explain);
  redraw();
}

/** Put each error beside its field, or at the nearest group. Returns those that have no place. */
export function showErrors(form, errors) {
  for (const message of form.querySelectorAll(".problem")) message.remove();
  for (const control of form.querySelectorAll("[aria-invalid]")) control.removeAttribute("aria-invalid");
  return errors.filter(({ field, message }) => {
    const steps = field.split(".");
    const paths = steps.map((_, cut) => steps.slice(0, steps.length - cut).join("."));
    const place = paths.map((path) => holder(form, path)).find(Boolean);
    if (place) attach(place, `${place.dataset.path === field ? label(steps.at(-1)) : field}: ${message}`);
    return !place;
  });
}

function attach(place, text) {
  for (let fold = place; (fold = fold.parentElement.closest("details"));) fold.open = true;
  const message = element("p", { class: "problem", id: `problem-${nextId++}`, "data-about": place.dataset.path }, text);
  if (place.matches(".group")) return place.firstElementChild.after(message);
  place.lastElementChild.setAttribute("aria-invalid", "true");
  place.lastElementChild.setAttribute("aria-describedby", message.id);
  // Under the field's whole row, so that the field does not move while it is being typed in.
  [...place.parentElement.children].findLast((other) => other.offsetTop === place.offsetTop).after(message);
}

export const holder = (form, path) => form.querySelector(`[data-path="${CSS.escape(path)}"]`);

function explain({ currentTarget: form, target }) {
  form.querySelector(".help").textContent = target.closest("[title]")?.title ?? "";
}

/** A place in the request. Setting it creates its parents; emptying an object removes it. */
function slotIn(parent, name) {
  return {
    path: parent.path ? `${parent.path}.${name}` : String(name),
    redraw: parent.redraw,
    get: () => parent.get()?.[name],
    set(value) {
      const held = parent.get();
      const owner = isObject(held) || (Array.isArray(held) && typeof name === "number") ? held : {};
      if (value === undefined && !Array.isArray(owner)) delete owner[name];
      else owner[name] = value ?? {};
      parent.set(Object.keys(owner).length ? owner : undefined);
    },
  };
}

/** An object's fields: those required or in use, then the rest behind a fold. */
function members(shape, slot) {
  const [shown, folded] = [[], []];
  // A name comes first. A list can be long, so it comes last.
  const rank = ([name, schema]) => (name === "id" ? -1 : schema.items?.properties ? 1 : 0);
  for (const [name, schema] of Object.entries(shape.properties).sort((a, b) => rank(a) - rank(b))) {
    if (schema.const) continue;
    const own = slotIn(slot, name);
    const required = shape.required?.includes(name);
    const wanted = required || own.get() != null || ALWAYS_SHOWN.includes(name);
    (wanted ? shown : folded).push({ name, node: control(name, schema, own, required) });
  }
  const nodes = (members) => members.map((member) => member.node);
  const summary = element("summary", {}, capitalised(folded.map(({ name }) => label(name)).join(" · ")));
  return [
    ...nodes(shown),
    folded.length > 0 && element("details", {}, summary, element("div", { class: "fields" }, nodes(folded))),
  ];
}

function control(name, schema, slot, required) {
  const all = shapes(schema);
  const [first] = all;
  if (all.every(typeName)) return typedGroup(name, schema, slot);
  if (all.length === 1 && first.properties) return group(label(name), schema, slot, members(first, slot));
  if (all.length === 1 && first.items?.properties && required) return list(name, first, slot);
  if (all.length === 1 && first.items?.enum) return checkboxes(name, schema, first.items.enum, slot);
  if (first.type === "boolean") return field(name, schema, slot, choice([true, false], schema, slot, required));
  if (first.enum) return field(name, schema, slot, choice(first.enum, schema, slot, required));
  return field(name, schema, slot, textBox(name, schema, slot));
}

function field(name, schema, slot, input) {
  const id = `field-${nextId++}`;
  input.id = id;
  const attributes = { class: "field", "data-path": slot.path, title: help(schema) };
  return element("div", attributes, element("label", { for: id }, label(name)), input);
}

function group(title, schema, slot, children, beside = null) {
  const attributes = {
    class: "group",
    role: "group",
    "aria-label": title,
    "data-path": slot.path,
    title: help(schema),
  };
  const heading = element("header", {}, element("h3", {}, title), beside);
  return element("div", attributes, heading, element("div", { class: "fields" }, children));
}

function textBox(name, schema, slot) {
  const oninput = ({ target }) => slot.set(fromText(target.value, schema));
  const attributes = {
    placeholder: toText(schema.default),
    autocomplete: "off",
    autocapitalize: "off",
    spellcheck: "false",
    oninput,
  };
  const value = toText(slot.get(), schema);
  return Object.assign(
    element(name === "payoff" ? "textarea" : "input", { ...attributes, size: Math.max(value.length, 3) }),
    { value },
  );
}

function choice(known, schema, slot, required) {
  const current = slot.get() ?? schema.default ?? undefined;
  const values = [...new Set([...(schema.default == null && !required ? [undefined] : []), ...known, current])];
  const text = (value) =>
    typeof value === "boolean" ? (value ? "yes" : "no") : isObject(value) ? "as in the JSON" : toText(value);
  const options = values.map((value) => element("option", { selected: value === current }, text(value)));
  return element("select", { onchange: ({ target }) => slot.set(values[target.selectedIndex]) }, options);
}

function checkboxes(name, schema, known, slot) {
  const chosen = [slot.get() ?? []].flat().map((value) => String(value).toLowerCase());
  const onchange = () => slot.set(known.filter((_, index) => boxes[index].checked));
  const boxes = known.map((value) => element("input", { type: "checkbox", checked: chosen.includes(value), onchange }));
  const labels = known.map((value, index) => element("label", { class: "check" }, boxes[index], value));
  return group(label(name), schema, slot, element("div", { class: "checks" }, labels));
}

/** A model or a product: its type decides its fields. */
function typedGroup(name, schema, slot) {
  const [all, shape] = [shapes(schema), shapeOf(schema, slot.get())];
  const options = all.map((each) =>
    element("option", { value: typeName(each), selected: each === shape }, label(typeName(each))),
  );
  function onchange({ target }) {
    slot.set(starter(shapeOf(schema, { type: target.value }), shape && slot.get(), shape));
    slot.redraw(slot.path);
  }
  const unknown = !shape && element("option", { selected: true, disabled: true }, "Choose");
  const types = element("select", { "aria-label": `${label(name)} type`, onchange }, unknown, options);
  return group(label(name), shape ?? schema, slot, shape && members(shape, slot), types);
}

function list(name, schema, slot) {
  const entries = Array.isArray(slot.get()) ? slot.get() : [];
  const noun = label(name).replace(/s$/, "");
  const button = (text, changed, focusPath, ariaLabel) => {
    const onclick = () => {
      slot.set(changed());
      slot.redraw(focusPath);
    };
    return element("button", { type: "button", class: "quiet", "aria-label": ariaLabel, onclick }, text);
  };
  const rest =
    entries.length > MOST_ENTRIES &&
    element("p", { class: "note" }, `${entries.length - MOST_ENTRIES} more are in the JSON.`);
  const groups = entries.slice(0, MOST_ENTRIES).map((_, index) => {
    const [own, title] = [slotIn(slot, index), `${noun} ${index + 1}`];
    const remove = button("Remove", () => entries.toSpliced(index, 1), slot.path, `Remove ${title.toLowerCase()}`);
    return group(title, schema.items, own, members(schema.items, own), remove);
  });
  const add = button(
    `Add a ${noun.toLowerCase()}`,
    () => [...entries, starter(schema.items)],
    `${slot.path}.${entries.length}`,
  );
  return group(label(name), schema, slot, [...groups, rest], add);
}
