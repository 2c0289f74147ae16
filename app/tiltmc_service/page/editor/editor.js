// One request, seen as a form, as JSON, or as code to copy.

import { Problem } from "../api.js";
import { element, fill } from "../dom.js";
import { capitalised } from "../format.js";
import { tabList } from "../tabs.js";
import { buildForm, holder, showErrors } from "./form.js";
import { isObject } from "./schema.js";
import { asCurl, asPython } from "./snippets.js";
import { parseJson, pretty, toText } from "./text.js";

const TABS = ["Form", "JSON", "curl", "Python"];
const TYPING_MS = 300;

export class Editor {
  /** The request, as last understood. */
  request;
  #typedJson = null;
  #errors = [];
  #tab = "Form";

  /** `onChange` gets the milliseconds to wait for more typing. */
  constructor(box, { path, schema, examples, action, onChange }) {
    Object.assign(this, { path, schema, onChange });
    const names = Object.keys(examples).map((name) => element("option", {}, name));
    const own = element("option", { value: "", hidden: true }, "Your own");
    this.picker = element(
      "select",
      { onchange: () => this.load(examples[this.picker.value], this.picker.value) },
      names,
      own,
    );
    this.picker.id = `${box.id}-example`;
    this.form = element("form", { class: "form", onsubmit: (event) => event.preventDefault() });
    this.json = element("textarea", {
      class: "code",
      "aria-label": "Request as JSON",
      spellcheck: "false",
      wrap: "off",
    });
    this.code = element("pre", { class: "code", tabindex: 0 });
    this.problem = element("p", { class: "problem", role: "status" });
    this.copy = element("button", { onclick: () => this.#copy(), "aria-live": "polite" });
    const tabs = element("div", { class: "tabs", role: "tablist", "aria-label": "Show the request as" });
    fill(
      box,
      element("div", { class: "example" }, element("label", { for: this.picker.id }, "Example"), this.picker),
      fill(
        tabs,
        TABS.map((name) => element("button", { role: "tab" }, name)),
      ),
      element("div", { class: "sheet", role: "tabpanel" }, this.form, this.json, this.code),
      this.problem,
      element(
        "div",
        { class: "actions" },
        element("button", { class: "primary", onclick: () => onChange(0) }, action),
        this.copy,
      ),
    );
    this.json.addEventListener("input", () => this.#readJson());
    box.addEventListener("keydown", ({ key, target, ctrlKey, metaKey }) => {
      if (key === "Enter" && (target.tagName === "INPUT" || ctrlKey || metaKey)) onChange(0);
    });
    this.request = structuredClone(Object.values(examples)[0]);
    tabList(tabs, (index) => this.#show(TABS[index]))(0);
  }

  /** What to send. Typed JSON goes as typed, so that the server judges what the user wrote. Throws a Problem. */
  body() {
    if (this.#typedJson === null) return JSON.stringify(this.request);
    readRequest(this.#typedJson);
    return this.#typedJson;
  }

  load(request, exampleName = "") {
    this.request = structuredClone(request);
    this.picker.value = exampleName;
    this.#typedJson = null;
    this.#errors = [];
    this.#show(this.#tab);
    this.onChange(0);
  }

  /** Change one field of the model from outside. */
  setModelField(name, value) {
    this.request.model[name] = value;
    this.#typedJson = null;
    const input = this.#tab === "Form" && holder(this.form, `model.${name}`)?.querySelector("input");
    if (input) input.value = toText(value);
    else this.#show(this.#tab);
  }

  showErrors(errors) {
    this.#errors = errors;
    const unplaced = this.#tab === "Form" ? showErrors(this.form, errors) : errors;
    const line = ({ field, message }) => element("span", {}, field ? `${field}: ${message}` : capitalised(message));
    fill(this.problem, unplaced.map(line));
    this.json.ariaInvalid = errors.length ? "true" : null;
  }

  #show(tab) {
    this.#tab = tab;
    this.form.hidden = tab !== "Form";
    this.json.hidden = tab !== "JSON";
    this.code.hidden = tab === "Form" || tab === "JSON";
    this.copy.textContent = `Copy as ${tab === "Form" ? "curl" : tab}`;
    if (tab === "Form") buildForm(this.form, this.schema, this.request, () => this.#edited(null));
    else if (tab === "JSON") this.json.value = this.#text();
    else this.code.textContent = this.#text();
    this.showErrors(this.#errors);
  }

  #text() {
    if (this.#tab === "JSON") return this.#typedJson ?? pretty(this.request);
    return (this.#tab === "Python" ? asPython : asCurl)(this.path, this.request);
  }

  #readJson() {
    try {
      this.request = readRequest(this.json.value);
    } catch {
      // body() reports it, once the typing stops.
    }
    this.#edited(this.json.value);
  }

  #edited(typedJson) {
    this.#typedJson = typedJson;
    this.picker.value = "";
    this.onChange(TYPING_MS);
  }

  async #copy() {
    const text = this.#text();
    try {
      await navigator.clipboard.writeText(text);
    } catch {
      // Browsers offer no clipboard to a page on plain HTTP, as a desk's server often is.
      const source = document.body.appendChild(element("textarea", { class: "unseen" }, text));
      source.select();
      const copied = document.execCommand("copy");
      source.remove();
      this.copy.focus();
      if (!copied) return void fill(this.problem, "The browser refused to copy. Select the text instead.");
    }
    this.copy.dataset.copied = "";
    setTimeout(() => delete this.copy.dataset.copied, 1500);
  }
}

function readRequest(text) {
  let message = "the request must be a JSON object";
  try {
    const request = parseJson(text);
    if (isObject(request)) return request;
  } catch (error) {
    message = `this is not valid JSON: ${error.message}`;
  }
  throw new Problem({ status: 400, detail: message, errors: [{ field: "", message }] });
}
