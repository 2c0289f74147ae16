// The Risk view: measure the book again whenever it changes.

import { onProblem, pause, post, superseding } from "../api.js";
import { byId } from "../dom.js";
import { Editor } from "../editor/editor.js";
import { bodySchema } from "../editor/schema.js";
import { BOOKS } from "./examples.js";
import { showMeasures, showNoMeasures } from "./measures.js";

const TEN_TRADING_DAYS = 0.04;

export function riskView(api) {
  const nextRun = superseding();
  const results = byId("risk-results");
  const editor = new Editor(byId("risk-editor"), {
    path: "risk",
    schema: bodySchema(api, "risk"),
    examples: BOOKS,
    action: "Measure",
    onChange,
  });
  let isAsked = false;

  function onChange(waitMs) {
    isAsked = true;
    results.ariaBusy = "true";
    measure(waitMs, nextRun()).catch(onProblem(refuse));
  }

  async function measure(waitMs, signal) {
    await pause(waitMs, signal);
    showMeasures(await post("risk", editor.body(), signal));
    editor.showErrors([]);
    results.ariaBusy = "false";
  }

  function refuse(problem) {
    isAsked = false;
    showNoMeasures(problem);
    editor.showErrors(problem.errors);
    results.ariaBusy = "false";
  }

  return {
    enter: () => isAsked || onChange(0),
    load: (book) => editor.load({ ...book, horizon: TEN_TRADING_DAYS }),
  };
}
