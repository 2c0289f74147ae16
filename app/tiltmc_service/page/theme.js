// Light and dark: the system's choice, until the user makes one.

import { byId } from "./dom.js";

const STORED = "tiltmc.theme";
const systemIsDark = matchMedia("(prefers-color-scheme: dark)");

export function startTheme() {
  const button = byId("theme");
  const isDark = () => (localStorage.getItem(STORED) ?? (systemIsDark.matches ? "dark" : "light")) === "dark";

  function apply() {
    document.documentElement.style.colorScheme = isDark() ? "dark" : "light";
    button.textContent = isDark() ? "Light" : "Dark";
    button.ariaLabel = `${button.textContent} theme`;
    document.dispatchEvent(new Event("themechange"));
  }

  button.addEventListener("click", () => {
    if (isDark() === systemIsDark.matches) localStorage.setItem(STORED, isDark() ? "light" : "dark");
    else localStorage.removeItem(STORED);
    apply();
  });
  systemIsDark.addEventListener("change", apply);
  apply();
}

/** A colour of the style sheet as [red, green, blue], for a canvas, which knows no CSS variables. */
export function colour(name) {
  const probe = document.body.appendChild(document.createElement("i"));
  probe.style.color = `var(--${name})`;
  const channels = getComputedStyle(probe).color.match(/[\d.]+/g);
  probe.remove();
  return channels.slice(0, 3);
}
