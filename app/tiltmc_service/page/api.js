// The HTTP client: the key, errors, and waiting for a server that is starting or saturated.

const KEY = "tiltmc.key";

/** Raises "waiting" (its detail is the reason, or "" once over) and "unauthorized". */
export const server = new EventTarget();
const announce = (type, detail) => server.dispatchEvent(new CustomEvent(type, { detail }));

export const hasKey = () => Boolean(sessionStorage.getItem(KEY));
export const setKey = (key) => sessionStorage.setItem(KEY, key);

/** Paths are relative to the page, so that a proxy may serve it under a prefix. */
export const address = (path) => new URL(path, new URL("..", import.meta.url)).href;

/** An RFC 9457 problem. Status 0 means that no server answered. */
export class Problem extends Error {
  constructor({ status, detail, errors }) {
    super(detail);
    this.status = status;
    this.errors = errors ?? [];
  }
}

export function pause(ms, signal) {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const abort = () => reject(signal.reason);
    signal?.addEventListener("abort", abort, { once: true });
    setTimeout(() => {
      signal?.removeEventListener("abort", abort);
      resolve();
    }, ms);
  });
}

/** The response, or a thrown Problem. Aborting `signal` hangs up, which stops the server's work too. */
export async function send(path, { headers, ...options } = {}) {
  const key = hasKey() && { Authorization: `Bearer ${sessionStorage.getItem(KEY)}` };
  try {
    for (;;) {
      const response = await fetch(address(path), { ...options, headers: { ...headers, ...key } }).catch(unreachable);
      if (response.ok) return response;
      const plain = { detail: `The server answered ${response.status} ${response.statusText}.` };
      const problem = new Problem({ ...plain, ...(await response.json().catch(() => {})), status: response.status });
      options.signal?.throwIfAborted();
      if (response.status === 401) announce("unauthorized");
      const seconds = Number(response.headers.get("Retry-After"));
      if (response.status !== 503 || !seconds) throw problem;
      announce("waiting", problem.message);
      await pause(1000 * seconds, options.signal);
    }
  } finally {
    announce("waiting", "");
  }
}

export async function ask(path, options) {
  const answer = await (await send(path, options)).json().catch(unreachable);
  options?.signal?.throwIfAborted();
  return answer;
}

/** Post a request, as an object or as JSON text, and return the answer. */
export function post(path, request, signal) {
  const body = typeof request === "string" ? request : JSON.stringify(request);
  return ask(path, { method: "POST", headers: { "Content-Type": "application/json" }, body, signal });
}

/** A catch handler that passes a Problem to `show`, and drops a cancellation. */
export const onProblem = (show) => (error) => {
  if (error instanceof Problem) show(error);
  else if (error.name !== "AbortError") throw error;
};

/** Returns a function whose every call aborts the signal that the call before returned. */
export function superseding() {
  let controller;
  return () => {
    controller?.abort();
    controller = new AbortController();
    return controller.signal;
  };
}

function unreachable(error) {
  if (error.name === "AbortError") throw error;
  throw new Problem({ status: 0, detail: "The server does not answer. Check that it is running, and try again." });
}
