// The Book view: send a file as a job, follow it, and download its results.

import { ask, onProblem, pause, send, superseding } from "../api.js";
import { byId, save } from "../dom.js";
import { buildForm, showErrors } from "../editor/form.js";
import { bodySchema, querySchema } from "../editor/schema.js";
import { asPositions } from "./positions.js";
import { showJob, showJobProblem, showNewJob } from "./results.js";

const STORED = "tiltmc.job";
const POLL_MS = 200;
const isOver = (job) => job.status !== "queued" && job.status !== "running";

/** `onRisk` gets the book as the fields of a request to /risk. */
export function bookView(api, onRisk) {
  const nextJob = superseding();
  const [form, options] = [byId("book-options"), {}];
  let book, job;
  let needsKey = false;

  function fail(problem) {
    needsKey = problem.status === 401;
    if (problem.status === 404) forget();
    showErrors(
      form,
      problem.errors.map((error) => ({ ...error, field: error.field.replace(/^accuracy\./, "") })),
    );
    showJobProblem(problem, job);
  }
  const guarded = (action) => (argument) => action(argument).catch(onProblem(fail));

  function forget() {
    job = null;
    sessionStorage.removeItem(STORED);
  }

  async function open(file) {
    const bytes = await file.arrayBuffer().catch(() => null);
    if (!bytes) return showJobProblem({ message: `${file.name} cannot be read. Is it a folder?` }, job);
    book = { name: file.name, bytes, isJson: /\.json$/i.test(file.name) };
    byId("book-again").disabled = false;
    await submit();
  }

  async function submit() {
    const signal = nextJob();
    if (job && !isOver(job)) abandon(job);
    forget();
    book.options = { ...options };
    showErrors(form, []);
    showNewJob(book.name);
    // The bytes go as they are: the server knows the encodings and dialects of spreadsheets.
    const headers = { "Content-Type": book.isJson ? "application/json" : "text/csv" };
    const made = await ask(`jobs?${new URLSearchParams(options)}`, { method: "POST", headers, body: book.bytes });
    if (signal.aborted) return abandon(made);
    job = made;
    sessionStorage.setItem(STORED, JSON.stringify({ name: book.name, made }));
    await follow(signal);
  }

  async function follow(signal) {
    showJob(job);
    while (!isOver(job)) {
      await pause(POLL_MS, signal);
      try {
        const news = await ask(`jobs/${job.id}?offset=${job.results.length}`, { signal });
        job = { ...news, results: job.results.concat(news.results) };
        showJob(job);
      } catch (error) {
        if (error.status !== 0) throw error;
        showJobProblem({ message: "The server does not answer. Still trying." }, true);
        await pause(10 * POLL_MS, signal);
      }
    }
    byId("job-risk").hidden = job.status !== "done" || !book.bytes;
  }

  /** A job outlives a reload of the page, though its file does not. */
  async function resume({ name, made }) {
    [book, job] = [{ name }, made];
    showNewJob(name);
    await follow(nextJob());
  }

  const cancel = ({ id, trades }) => send(`jobs/${id}?offset=${trades}`, { method: "DELETE" });
  const abandon = (replaced) => cancel(replaced).catch(onProblem(() => {}));

  async function download() {
    const response = await send(`jobs/${job.id}`, { headers: { Accept: "text/csv" } });
    // Without a byte-order mark, Excel would read UTF-8 as the local code page.
    const csv = new Blob(["\ufeff", await response.text()], { type: "text/csv" });
    save(csv, `${book.name.replace(/\.\w+$/, "")}-results.csv`);
  }

  async function sample() {
    await open(new File([await (await send("page/book/sample.csv")).blob()], "sample.csv"));
  }

  const { method, greeks } = bodySchema(api, "price").properties;
  const parameters = querySchema(api, "jobs");
  Object.assign(parameters.properties, { method, greeks });
  buildForm(form, parameters, options, () => options.greeks?.length === 0 && delete options.greeks);
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    guarded(submit)();
  });
  onFile(guarded(open));
  byId("book-sample").addEventListener("click", guarded(sample));
  byId("job-cancel").addEventListener(
    "click",
    guarded(() => cancel(job)),
  );
  byId("job-download").addEventListener("click", guarded(download));
  byId("job-risk").addEventListener(
    "click",
    guarded(async () => onRisk(asPositions(book, bodySchema(api, "risk")))),
  );

  return {
    enter() {
      const stored = !book && sessionStorage.getItem(STORED);
      if (stored) guarded(resume)(JSON.parse(stored));
      else if (needsKey) guarded(job ? follow : submit)(nextJob());
      needsKey = false;
    },
  };
}

/** A file may be dropped anywhere on the page: a near miss would otherwise replace the page with the file. */
function onFile(open) {
  const [input, zone] = [byId("book-file"), byId("drop")];
  input.addEventListener("change", () => {
    if (input.files.length) open(input.files[0]);
    input.value = ""; // So that the same file, edited, can be chosen again.
  });
  for (const type of ["dragover", "dragleave", "drop"]) {
    document.addEventListener(type, (event) => {
      if (!event.dataTransfer.types.includes("Files")) return;
      event.preventDefault();
      zone.classList.toggle("over", type === "dragover");
      if (type !== "drop") return;
      location.hash = "book";
      if (event.dataTransfer.files.length === 1) open(event.dataTransfer.files[0]);
      else showJobProblem({ message: "Drop one book at a time." }, true);
    });
  }
}
