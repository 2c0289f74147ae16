// Showing a job: its progress, its total and its trades.

import { byId, element, fact, fill } from "../dom.js";
import { capitalised, count, halfWidth, justified, plusMinus, range, uncertainty } from "../format.js";

const MOST_ROWS = 500;
let rowsShownFor = 0;

export function showNewJob(name) {
  for (const id of ["total-half-width", "job-facts", "job-rows", "job-more", "job-problem"]) fill(byId(id));
  fill(byId("job-title"), `Total of ${name}`);
  fill(byId("total"), "–");
  fill(byId("job-status"), "Sending…");
  for (const id of ["job-controls", "job-risk", "job-results"]) byId(id).hidden = true;
  rowsShownFor = 0;
}

export function showJob({ status, progress, trades, results, total, error }) {
  const isLive = status === "queued" || status === "running";
  const failed = results.filter((result) => result.error).length;
  const short = results.filter((result) => result.converged === false).length;
  const hasTotal = total && total.failed < trades;
  const width = hasTotal ? halfWidth(total.confidence_interval) : null;
  if (hasTotal) {
    fill(byId("total"), justified(total.price, width));
    fill(byId("total-half-width"), plusMinus(width));
  }
  const state = capitalised(status) + (width ? `. 95% interval ${range(total.confidence_interval)}` : "");
  if (byId("job-status").textContent !== state) fill(byId("job-status"), state);
  fill(
    byId("job-facts"),
    fact("Priced", count(results.length - failed), `of ${count(trades)}`),
    fact("Refused", element("span", { class: failed > 0 && "problem" }, count(failed)), "left out of the total"),
    fact("Not converged", count(short), "still in the total"),
  );
  fill(byId("job-problem"), error && capitalised(error.detail));
  byId("progress").value = progress;
  byId("job-controls").hidden = false;
  byId("job-cancel").hidden = !isLive;
  byId("job-download").disabled = !results.length;
  showRows(results);
}

export function showJobProblem(problem, hasJob) {
  if (!hasJob) {
    fill(byId("job-status"), "Not priced.");
    byId("job-controls").hidden = true;
  }
  fill(byId("job-problem"), problem.message);
}

/** Trades that need attention come first, so that a long book cannot hide them. */
function showRows(results) {
  if (results.length === rowsShownFor) return;
  rowsShownFor = results.length;
  const urgency = (result) => (result.error ? 2 : !result.converged || result.warnings.length ? 1 : 0);
  fill(
    byId("job-rows"),
    results
      .toSorted((a, b) => urgency(b) - urgency(a))
      .slice(0, MOST_ROWS)
      .map(row),
  );
  const more = `Showing ${MOST_ROWS} of ${count(results.length)} trades. The download has them all, in the book's order.`;
  fill(byId("job-more"), results.length > MOST_ROWS && more);
  byId("job-results").hidden = false;
}

function row(result) {
  const name = element("th", { scope: "row" }, String(result.id));
  if (result.error)
    return element("tr", {}, name, element("td", { colspan: 5, class: "problem" }, result.error.detail));
  const width = halfWidth(result.confidence_interval);
  const figures = [justified(result.price, width), width ? uncertainty(width) : plusMinus(width), count(result.paths)];
  const greeks = Object.entries(result.greeks ?? {}).map(([greek, { value, std_error: error }]) => {
    return `${greek} ${[value]
      .flat()
      .map((each, asset) => justified(each, [error].flat()[asset] ?? null))
      .join(" / ")}`;
  });
  const notes = [
    ...greeks,
    !result.converged && "not converged",
    result.lower_bound && "a lower bound",
    ...result.warnings,
  ];
  return element(
    "tr",
    {},
    name,
    figures.map((figure) => element("td", { class: "number" }, figure)),
    element("td", {}, result.cache),
    element("td", {}, notes.filter(Boolean).join(" · ")),
  );
}
