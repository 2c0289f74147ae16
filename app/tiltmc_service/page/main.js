// Starts the page, and switches between its views.

import { onProblem, server } from "./api.js";
import { bookView } from "./book/book.js";
import { byId } from "./dom.js";
import { loadApi } from "./editor/schema.js";
import { startKeyForm } from "./key.js";
import { riskView } from "./risk/risk.js";
import { tabList } from "./tabs.js";
import { startTheme } from "./theme.js";
import { tradeView } from "./trade/trade.js";

const NAMES = ["trade", "book", "risk"];

async function start() {
  const api = await loadApi();
  const risk = riskView(api);
  const views = [tradeView(api), bookView(api, showRisk), risk];
  let current;

  function showRisk(book) {
    risk.load(book);
    select(NAMES.indexOf("risk"));
    byId("views").querySelector("[aria-selected=true]").focus();
  }

  const select = tabList(byId("views"), (chosen) => {
    NAMES.forEach((name, index) => (byId(name).hidden = index !== chosen));
    history.replaceState(null, "", chosen ? `#${NAMES[chosen]}` : location.pathname);
    current?.leave?.();
    current = views[chosen];
    current.enter();
  });
  const followAddress = () => select(Math.max(0, NAMES.indexOf(location.hash.slice(1))));
  addEventListener("hashchange", followAddress);
  startKeyForm(() => current.enter());
  followAddress();
}

const notify = (text) => (byId("server").textContent = text);
server.addEventListener("waiting", ({ detail }) => notify(detail && `Waiting: ${detail}`));
startTheme();
start().catch(onProblem((problem) => notify(problem.message)));
