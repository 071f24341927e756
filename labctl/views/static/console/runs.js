// The view Runs: the list, with its search and its filters.

import {$, fill, h, offer} from "../dom.js";
import {capital, kindAndName, localTime, shortened, titleOf} from "../format.js";
import {withLinks} from "./advice.js";
import {get} from "./api.js";
import {showComparison} from "./comparison.js";
import "./dropped.js";
import {addressOf} from "./following.js";
import {toast} from "./messages.js";
import {statusBadge} from "./queue.js";
import {onState} from "./state.js";
import {showStored} from "./stored.js";
import {showTrend} from "./trend.js";

const PAGE = 100;  // rows at a time, since thousands would take a second to lay out
const FILTERS = {kind: "Every kind", status: "Any status", origin: "Any origin"};
let runs = [], ticked = [], most = PAGE, activity = null;

export function open(folder, query) {
  const page = folder ? "run-page" : query.has("first") ? "comparison" : "run-list";
  for (const id of ["run-page", "comparison", "run-list"]) $(id).hidden = id !== page;
  showStored(folder);
  if (page === "comparison") showComparison(query.get("first"), query.get("second"));
  if (page === "run-list") load();
}

async function load() {
  try {
    runs = await get("runs.json");
  } catch (refusal) {
    toast(refusal.message);
  }
  for (const run of runs) {
    run.when = run.date ? localTime(run.date).slice(0, 16) : "";
    run.words = [run.folder, run.when, run.kind, kindAndName(run), run.status, run.origin, run.figure, run.note].join(" ").toLowerCase();
  }
  for (const [key, all] of Object.entries(FILTERS)) {
    const values = [...new Set(runs.map(run => run[key]).filter(Boolean))].sort();
    offer($(`of-${key}`), [["", all], ...values.map(value => [value, key === "kind" ? titleOf(value) : capital(value)])]);
  }
  ticked = ticked.filter(folder => runs.some(run => run.folder === folder));
  showList();
}

function matching() {
  const words = $("search").value.toLowerCase().split(/\s+/);
  const passes = run => Object.keys(FILTERS).every(key => [run[key], ""].includes($(`of-${key}`).value));
  return runs.filter(run => passes(run) && words.every(word => run.words.includes(word)));
}

function showList() {
  const found = matching();
  $("found").textContent = found.length === runs.length ? `${runs.length} in all` : `${found.length} of ${runs.length}`;
  const none = h("tr", h("td.quiet", {colSpan: 7}, runs.length ? "No run matches." : "There are no runs in this folder yet."));
  fill($("runs").tBodies[0], found.length ? found.slice(0, most).map(makeRow) : none);
  $("more-runs").hidden = found.length <= most;
  $("compare").disabled = ticked.length !== 2;
  showTrend(found);
}

function makeRow(run) {
  const box = h("input", {type: "checkbox", checked: ticked.includes(run.folder), ariaLabel: `Compare ${run.folder}`});
  box.onchange = () => {
    ticked = box.checked ? [...ticked, run.folder].slice(-2) : ticked.filter(folder => folder !== run.folder);
    showList();
  };
  const isUnreal = ["simulated", "emulated", "replayed"].includes(run.origin);
  const cells = [
    box,
    h("a", {href: addressOf(run.folder)}, run.folder),
    run.when,
    [shortened(kindAndName(run), 40), isUnreal && h("span.badge", run.origin)],
    statusBadge(run.status),
    withLinks(run.figure.slice(0, 400)),
    run.note.slice(0, 160),
  ];
  return h("tr", cells.map(cell => h("td", cell)));
}

for (const control of [$("search"), ...Object.keys(FILTERS).map(key => $(`of-${key}`))]) {
  control.oninput = () => {
    most = PAGE;
    showList();
  };
}
$("more-runs").onclick = () => {
  most += 5 * PAGE;
  showList();
};
$("compare").onclick = () => { location.hash = `#/runs?${new URLSearchParams({first: ticked[0], second: ticked[1]})}`; };
$("show-trend").onclick = () => {
  $("trend-card").hidden = !$("trend-card").hidden;
  $("show-trend").ariaPressed = `${!$("trend-card").hidden}`;
  showList();
};

onState(state => {
  const now = JSON.stringify([state.jobs, state.night, state.rehearsal]);
  if (activity !== null && now !== activity && $("run-list").checkVisibility()) load();
  activity = now;
});
