// The Trade view: when to price, and what to cancel.

import { onProblem, pause, post, superseding } from "../api.js";
import { byId } from "../dom.js";
import { Editor } from "../editor/editor.js";
import { bodySchema } from "../editor/schema.js";
import { TRADES } from "./examples.js";
import { clearProposal, showProposal } from "./proposal.js";
import { showNoQuote, showQuote } from "./quote.js";
import { clearRace, race } from "./race.js";
import { spotSlider } from "./spot.js";

// A drag moves the spot at every frame. Cancelling at each would show no price until it stopped.
const DRAG_PATIENCE_MS = 120;
// The plots cost far more than a price, so they wait for the trade to hold still.
const SETTLE_MS = 500;

export function tradeView(api) {
  const [nextQuote, nextPlots] = [superseding(), superseding()];
  const busy = (state, ...ids) => ids.forEach((id) => (byId(id).ariaBusy = state));
  let inFlight = null;
  let moveIsWaiting = false;
  let isPriced = false;
  let isShown = false;

  const editor = new Editor(byId("trade-editor"), {
    path: "price",
    schema: bodySchema(api, "price"),
    examples: TRADES,
    action: "Price",
    onChange,
  });
  const centreSlider = spotSlider(onMove);

  function onChange(waitMs) {
    centreSlider(editor.request.model);
    reprice(waitMs);
  }

  async function onMove(name, value) {
    editor.setModelField(name, value);
    if (moveIsWaiting) return;
    moveIsWaiting = true;
    await Promise.race([inFlight, pause(DRAG_PATIENCE_MS)]);
    moveIsWaiting = false;
    reprice(0);
  }

  function reprice(waitMs) {
    nextPlots();
    isPriced = false;
    busy("true", "quote", "race", "proposal");
    byId("race").classList.add("outdated");
    inFlight = quote(waitMs, nextQuote()).catch(onProblem(refuse));
  }

  async function quote(waitMs, signal) {
    if (waitMs) await pause(waitMs, signal);
    showQuote(await post("price", editor.body(), signal));
    editor.showErrors([]);
    isPriced = true;
    busy("false", "quote");
    replot(SETTLE_MS);
  }

  function refuse(problem) {
    showNoQuote(problem);
    editor.showErrors(problem.errors);
    dropPlots("Nothing to plot until the trade is priced.");
    busy("false", "quote");
  }

  function dropPlots(reason) {
    clearRace(reason);
    clearProposal(reason);
    busy("false", "race", "proposal");
  }

  function replot(waitMs) {
    if (isPriced && isShown) plots(waitMs, nextPlots()).catch(onProblem((problem) => dropPlots(problem.message)));
  }

  async function plots(waitMs, signal) {
    await pause(waitMs, signal);
    const { method, accuracy, greeks, diagnostics, ...trade } = editor.request;
    if (byId("proposal").ariaBusy === "true") await showProposal(trade, { method, accuracy }, signal);
    busy("false", "proposal");
    if (byId("race").ariaBusy === "true") await race(trade, signal);
    busy("false", "race");
  }

  for (const [control, card] of [
    ["race-cold", "race"],
    ["proposal-method", "proposal"],
  ]) {
    byId(control).addEventListener("change", () => {
      if (isPriced) busy("true", card);
      replot(0);
    });
  }

  centreSlider(editor.request.model);
  return {
    enter() {
      isShown = true;
      if (isPriced) replot(0);
      else reprice(0);
    },
    leave() {
      isShown = false;
      nextPlots();
    },
  };
}
