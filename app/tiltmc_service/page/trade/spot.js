// The slider that moves the market: every spot, or a rate model's rates, by one percentage.

import { byId } from "../dom.js";
import { significant } from "../format.js";

const FIELDS = { spot: "Spot", r0: "Short rate", forwards: "Forwards" };

/** `onMove` gets a field of the model and its new value. Returns a function that centres the slider on a model. */
export function spotSlider(onMove) {
  const [slider, reset] = [byId("spot"), byId("spot-reset")];
  let name, centre;

  function show() {
    const move = slider.valueAsNumber;
    const moved = (level) => (move ? Number((level * (1 + move / 100)).toPrecision(8)) : level);
    const value = Array.isArray(centre) ? centre.map(moved) : moved(centre);
    const levels = [value].flat();
    byId("spot-value").value = slider.ariaValueText = significant(levels[0], 6) + (levels.length > 1 ? ", …" : "");
    reset.textContent = move ? `${move > 0 ? "+" : "−"}${Math.abs(move).toFixed(2)}% · Reset` : "Drag to reprice";
    reset.disabled = !move;
    return value;
  }

  slider.addEventListener("input", () => onMove(name, show()));
  reset.addEventListener("click", () => {
    slider.value = 0;
    slider.focus();
    onMove(name, show());
  });

  return (model) => {
    name = Object.keys(FIELDS).find((field) => model?.[field] != null);
    const levels = [model?.[name]].flat().map((level) => (String(level).trim() ? Number(level) : NaN));
    slider.value = 0;
    slider.disabled = reset.disabled = !levels.length || !levels.every(Number.isFinite);
    if (slider.disabled) return void (byId("spot-value").value = "–");
    centre = Array.isArray(model[name]) ? levels : levels[0];
    byId("spot-label").textContent = FIELDS[name];
    show();
  };
}
