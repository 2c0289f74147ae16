// Asking for the API key.

import { hasKey, server, setKey } from "./api.js";
import { byId } from "./dom.js";

export function startKeyForm(onKey) {
  const [form, toggle, input] = ["key-form", "key-toggle", "key"].map(byId);

  function open(reason) {
    byId("key-note").textContent = `${reason} It is kept until this tab closes.`;
    if (!form.hidden) return;
    form.hidden = false;
    toggle.ariaExpanded = "true";
    input.focus();
  }

  function close() {
    form.hidden = true;
    toggle.ariaExpanded = "false";
    input.value = "";
    toggle.focus();
  }

  toggle.addEventListener("click", () =>
    form.hidden ? open(hasKey() ? "A key is in use; an empty one removes it." : "") : close(),
  );
  server.addEventListener("unauthorized", () =>
    open(hasKey() ? "The server refused that key. Enter another." : "This server needs a key."),
  );
  form.addEventListener("keydown", (event) => event.key === "Escape" && close());
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    setKey(input.value.trim());
    close();
    onKey();
  });
}
