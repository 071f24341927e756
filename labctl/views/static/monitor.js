// The monitor's page, which only reads.

import {$, pause, tell} from "./dom.js";
import {Progress} from "./progress.js";

const progress = new Progress($("progress"));
progress.history.open = true;

function show(state) {
  document.title = `${state.status} · ${state.name}`;
  tell($("name"), state.name);
  tell($("caution"), state.caution);
  Object.assign($("page"), {hidden: !state.page, href: state.page ?? ""});
  progress.show(state);
}

async function follow() {
  for (;;) {
    try {
      const answer = await fetch("state.json", {signal: AbortSignal.timeout(10000)});
      if (!answer.ok) throw new Error(await answer.text());
      show(await answer.json());
      tell($("lost"), "");
    } catch (error) {
      tell($("lost"), `The monitor does not answer, so this page is out of date. (${error.message})`);
    }
    await pause(1);
  }
}

follow();
