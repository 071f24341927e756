// Choosing the view from the address, as in #/runs/runs/0007 or #/measure/calibrate?part=dip.

import {$} from "../dom.js";
import * as align from "./align.js";
import * as bench from "./bench.js";
import "./header.js";
import * as measure from "./measure.js";
import * as night from "./night.js";
import * as runs from "./runs.js";
import {recall, remember} from "./settings.js";
import {follow, lab, onBench} from "./state.js";

const VIEWS = {align, measure, runs, night, bench};
const NEED_BENCH = ["align", "measure", "night"];

function decoded(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

function route() {
  if (!lab.bench) return;
  const [path, query] = location.hash.slice(2).split("?"), [name, ...rest] = path.split("/");
  if (!Object.hasOwn(VIEWS, name)) {
    location.replace(`#/${lab.now.has_bench ? recall("view", "align") : "bench"}`);
    return;
  }
  const isPossible = lab.now.has_bench || !NEED_BENCH.includes(name);
  $("no-bench").hidden = isPossible;
  for (const each of Object.keys(VIEWS)) $(`view-${each}`).hidden = each !== name || !isPossible;
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = link.hash === `#/${name}` ? "page" : null;
  document.title = `${document.querySelector("nav [aria-current]").textContent} · ${lab.now.name || "labctl"}`;
  remember("view", name);
  if (isPossible) VIEWS[name].open(decoded(rest.join("/")), new URLSearchParams(query));
}

addEventListener("hashchange", () => {
  document.querySelector("main").scrollTop = 0;
  route();
});
onBench(route);
follow();
