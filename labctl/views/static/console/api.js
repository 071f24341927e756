// Talking to the console's server. A refusal is thrown as an Error with the server's own words.

// A browser opens only six connections to one server, and Stop must always find one free.
const MOST_SLOW = 3;
const QUICK = ["state.json", "jog", "move", "answer", "decline", "gate", "reset"];
const waiting = [];
let slow = 0;

async function send(route, query, options) {
  const isSlow = !QUICK.includes(route);
  if (isSlow && ++slow > MOST_SLOW) await new Promise(resolve => waiting.push(resolve));
  try {
    const answer = await fetch(query ? `${route}?${query}` : route, options).catch(() => {
      throw new Error("The console does not answer, so nothing was done.");
    });
    if (!answer.ok) throw new Error(await answer.text());
    return answer;
  } finally {
    if (isSlow) {
      slow--;
      waiting.shift()?.();
    }
  }
}

export async function get(route, query = {}) {
  return (await send(route, typeof query === "object" ? `${new URLSearchParams(query)}` : `${query}`)).json();
}

/** A list of `agreed` axes, even an empty one, tells the server that this caller can answer questions. */
export async function post(command, fields = {}) {
  const body = JSON.stringify({agreed: [], ...fields});
  const text = await (await send(command, "", {method: "POST", headers: {"Content-Type": "application/json"}, body})).text();
  return text ? JSON.parse(text) : null;
}

export async function download(route, query) {
  const answer = await send(route, `${new URLSearchParams(query)}`);
  const link = document.createElement("a");
  link.download = decodeURIComponent(answer.headers.get("Content-Disposition").split("''")[1]);
  link.href = URL.createObjectURL(await answer.blob());
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

/**
 * Make a function that asks a slow question once the typing has paused, such as what a run would do.
 * `element` is dimmed meanwhile, and `show` gets only the answer to the latest question, or its refusal.
 */
export function whileTyping(element, ask, show) {
  let timer = null, latest = 0;
  return () => {
    const number = ++latest;
    element.ariaBusy = "true";
    clearTimeout(timer);
    timer = setTimeout(async () => {
      const [answer, refusal] = await ask().then(answer => [answer, null], error => [null, error.message]);
      if (number !== latest) return;
      element.ariaBusy = "false";
      show(answer, refusal);
    }, 250);
  };
}
