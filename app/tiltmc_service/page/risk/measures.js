// Showing the answer to /risk.

import { byId, fact, fill, items } from "../dom.js";
import { capitalised, count, duration, justified, percent, plusMinus, significant } from "../format.js";
import { plotIn } from "../plot.js";

const LOG_DECADES = 6;
const [drawLoss, drawProfile] = [plotIn(byId("loss-plot")), plotIn(byId("profile-plot"))];
let shown = null;

byId("loss-log").addEventListener("change", () => shown && drawDensity(shown));

export function showMeasures(answer) {
  shown = answer;
  const measures = answer.measures.flatMap(({ level, var: atRisk, es }) => [
    estimate(`VaR ${percent(level)}`, atRisk),
    estimate(`Shortfall ${percent(level)}`, es),
  ]);
  fill(byId("measures"), measures);
  fill(
    byId("risk-facts"),
    estimate("Value today", { value: answer.value, confidence_interval: answer.value_interval }),
    answer.tail.map(({ loss, probability }) => estimate(`Chance of losing over ${significant(loss, 10)}`, probability)),
    fact("Scenarios", count(answer.paths), answer.method.proposal ? "aimed at the tail" : "not aimed"),
    fact("Time", duration(answer.elapsed_ms), "on the server"),
  );
  fill(
    byId("risk-warnings"),
    items([...(answer.converged ? [] : ["The accuracy asked for was not reached."]), ...answer.warnings]),
  );
  fill(byId("risk-problem"));
  drawDensity(answer);
  drawProfile({
    x: { label: "The first asset’s spot at the horizon" },
    y: { label: "Expected loss" },
    lines: [{ x: answer.profile.spot, y: answer.profile.loss, colour: "blue", width: 2 }],
    marks: answer.measures.map(({ level, var: { value } }) => ({
      y: value,
      label: `VaR ${percent(level)}`,
      colour: "amber",
    })),
  });
}

export function showNoMeasures(problem) {
  shown = null;
  for (const id of ["measures", "risk-facts", "risk-warnings"]) fill(byId(id));
  fill(byId("risk-problem"), problem.errors.length ? `Not measured. ${problem.message}` : capitalised(problem.message));
  drawLoss();
  drawProfile();
}

/** These intervals can be lopsided, so the error is the further end. */
function estimate(name, { value, confidence_interval: [low, high] }) {
  const error = Math.max(value - low, high - value);
  return fact(name, justified(value, error), plusMinus(error));
}

function drawDensity({ density, measures }) {
  const log = byId("loss-log").checked;
  const peak = Math.max(...density.density);
  const floor = log ? peak / 10 ** LOG_DECADES : 0;
  const heights = density.density.map((height) => Math.max(height, floor / 10));
  const tailStart = Math.min(...measures.map((measure) => measure.var.value));
  const tail = density.loss.findIndex((loss) => loss >= tailStart);
  const marks = measures.flatMap(({ level, var: atRisk, es }) => [
    { x: atRisk.value, label: `VaR ${percent(level)}`, colour: "amber" },
    { x: es.value, label: `Shortfall ${percent(level)}`, colour: "rose", dashed: true },
  ]);
  const part = (colour, ...ends) => ({
    x: density.loss.slice(...ends),
    y: heights.slice(...ends),
    colour,
    width: 2,
    fill: 0.14,
  });
  const lines = tail < 0 ? [part("accent", 0)] : [part("accent", 0, tail + 1), part("rose", tail)];
  drawLoss({
    x: { label: "Loss at the horizon; a gain is negative" },
    y: { label: "Density", log, range: [floor, peak * (log ? 2 : 1.05)] },
    lines: peak > 0 ? lines : [],
    marks: marks.sort((a, b) => a.x - b.x),
  });
}
