// Showing the answer to /price.

import { byId, element, fact, fill, items } from "../dom.js";
import {
  capitalised,
  count,
  duration,
  halfWidth,
  justified,
  plusMinus,
  range,
  ratio,
  significant,
  uncertainty,
} from "../format.js";

const CACHE = { miss: "fitted, and kept", hit: "its own plan", warm: "a nearby plan", off: "no plan kept" };
const SAMPLERS = { pseudo: "pseudo-random", sobol: "Sobol", rejection: "accept-reject" };
const CONSTRUCTIONS = {
  incremental: "incremental paths",
  bridge: "Brownian bridge",
  pca: "principal components",
  gradient: "gradient rotation",
};
const SWITCHES = {
  smoothing: "smoothing",
  stratify: "stratified",
  antithetic: "antithetic",
  control_variate: "control variate",
};

export function showQuote(answer) {
  const error = halfWidth(answer.confidence_interval);
  const reduction = answer.variance_reduction;
  fill(byId("quote-title"), answer.lower_bound ? "Price, a lower bound" : "Price");
  fill(byId("price"), justified(answer.price, error));
  fill(byId("half-width"), plusMinus(error));
  fill(
    byId("interval"),
    error === 0 && "No sampling error reaches these digits",
    error > 0 && `95% interval ${range(answer.confidence_interval)}`,
    answer.time_step_bias ? `, with ${uncertainty(Math.abs(answer.time_step_bias))} for time-step bias` : null,
  );
  fill(
    byId("run"),
    fact("Time", duration(answer.elapsed_ms), answer.greeks ? "with Greeks" : "on the server"),
    fact("Paths", count(answer.paths), answer.pilot_paths ? `+ ${count(answer.pilot_paths)} to fit` : "none to fit"),
    fact("Variance cut", reduction === null ? "–" : ratio(reduction), "against crude"),
    fact("Cache", element("span", { class: `cache ${answer.cache}` }, answer.cache), CACHE[answer.cache]),
  );
  fill(
    byId("greeks"),
    Object.entries(answer.greeks ?? {}).map(greek),
    answer.call_probabilities && calls(answer.call_probabilities),
  );
  fill(byId("method"), items(steps(answer.method)));
  const short = answer.converged ? [] : ["The accuracy asked for was not reached."];
  fill(byId("warnings"), items([...short, ...answer.warnings.map(capitalised)]));
  byId("quote-problem").textContent = "";
}

/** No price stays on show beside a request that it does not answer. */
export function showNoQuote(problem) {
  for (const id of ["half-width", "interval", "run", "greeks", "method", "warnings"]) fill(byId(id));
  fill(byId("quote-title"), "Price");
  fill(byId("price"), "–");
  fill(byId("quote-problem"), problem.errors.length ? `Not priced. ${problem.message}` : capitalised(problem.message));
}

function greek([name, { value, std_error: error }]) {
  const errors = [error].flat();
  const values = [value].flat().map((each, asset) => justified(each, errors[asset] ?? null));
  const note = errors.some(Boolean)
    ? `s.e. ${errors.map((each) => (each ? uncertainty(each) : "0")).join(" · ")}`
    : plusMinus(errors[0]);
  return fact(capitalised(name), values.join(" · "), note);
}

function calls(probabilities) {
  return fact(
    "Chance of a call",
    probabilities.map((each) => `${significant(100 * each, 2)}%`).join(" · "),
    "on each date",
  );
}

function steps(method) {
  return [
    SAMPLERS[method.sampler] + (method.replicates ? `, ${method.replicates} replicates` : ""),
    CONSTRUCTIONS[method.construction],
    ...Object.keys(SWITCHES)
      .filter((name) => method[name])
      .map((name) => SWITCHES[name]),
    method.proposal && `importance sampling (${method.proposal.type.replaceAll("_", " ")})`,
  ].filter(Boolean);
}
