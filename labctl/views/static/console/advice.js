// A message may advise a command, which a terminal could not run while the console holds the bench. It becomes a link.

import {h} from "../dom.js";

const WORD = String.raw`(?:"[^"]*"|[^\s,;\x60]*[^\s,;.\x60])`;
const FLAG = String.raw` --(update|simulate)\b| --(bench|calibration|state|target) (${WORD})`;
const COMMAND = String.raw`\x60?labctl (calibrate|check|tune|commission)\b(?: (timing|plates|dip|rates)\b)?((?:${FLAG})*)\x60?`;

export function withLinks(text) {
  const pieces = [];
  let end = 0;
  for (const found of text.matchAll(new RegExp(COMMAND, "g"))) {
    pieces.push(text.slice(end, found.index), linkTo(...found.slice(1, 4)));
    end = found.index + found[0].length;
  }
  return [...pieces, text.slice(end)];
}

/** The console has its bench and its calibration already, so only the other flags fill in the form. */
function linkTo(task, part, flags) {
  const filled = new URLSearchParams(part && {part});
  let shown = ["labctl", task, part].filter(Boolean).join(" ");
  for (const [whole, tick, name, value] of flags.matchAll(new RegExp(FLAG, "g"))) {
    if (["simulate", "bench", "calibration"].includes(tick ?? name)) continue;
    filled.set(tick ?? name, value?.replaceAll('"', "") ?? "true");
    shown += whole;
  }
  return h("a", {href: `#/measure/${task}?${filled}`, title: "Open its form"}, shown);
}
