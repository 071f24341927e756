// Following the server. `now` is what changes all the time, and `bench` what changes only when it is opened afresh.

import {$, pause} from "../dom.js";
import {get} from "./api.js";

export const lab = {now: null, bench: null, isListenedTo: false};
const listeners = {now: [], bench: []};

export const onState = listener => listeners.now.push(listener);
export const onBench = listener => listeners.bench.push(listener);

export function take(state) {
  lab.now = state;
  listeners.now.forEach(listener => listener(state));
}

export async function follow() {
  for (let version = 0, opening = null; ;) {
    let state = null, bench = null;
    try {
      state = await get("state.json", version);  // The server holds its answer until there is news.
      if (state.opening !== opening) bench = await get("bench.json");
    } catch {
      state = null;
    }
    $("lost").hidden = Boolean(state);
    document.body.classList.toggle("stale", !state?.rates);
    if (state) {
      ({version, opening} = state);
      tellViews(state, bench);
    }
    // Tabs that are out of sight must not hold the browser's few connections.
    if (!state || (document.hidden && !lab.isListenedTo)) await pause(1);
  }
}

function tellViews(state, bench) {
  try {
    if (bench) {
      Object.assign(lab, {now: state, bench});
      listeners.bench.forEach(listener => listener(bench));
    }
    take(state);
  } catch (error) {  // A fault in one view must not freeze the rates for good.
    reportError(error);
  }
}
