// The queue of the view Measure, and the run that is being watched.

import {$, h, refill} from "../dom.js";
import {withLinks} from "./advice.js";
import {get} from "./api.js";
import {propose} from "./editor.js";
import {Following, addressOf} from "./following.js";
import {command, paragraph} from "./messages.js";
import {lab, onState} from "./state.js";

export const TONES = {finished: "good", running: "busy", failed: "bad", damaged: "bad", "found a fault": "bad"};
const following = new Following($("watched-progress"));
let picked = null;  // the number of the job that the user has clicked. Otherwise the latest is watched.
let scrolledTo = null;

export function watchNewest() {
  picked = null;
}

export function statusBadge(status) {
  const badge = h("span.badge", status);
  badge.dataset.tone = TONES[status] ?? "";
  return badge;
}

function jobRow(job, watched) {
  const pick = () => { picked = job.number; };
  return h(
    "li",
    {ariaCurrent: `${job.number === watched?.number}`},
    statusBadge(job.calls_for_action ? "found a fault" : job.status),
    job.status === "waiting" ? h("button.plain", {inert: true}, job.title) : h("button.plain", {onclick: pick}, job.title),
    h("span.quiet.spacer", job.address),
    job.status === "waiting" && h("button", {onclick: () => command("unqueue", {job: job.number})}, "Remove"),
  );
}

function showWatched(job) {
  const resume = async () => await command("resume", {job: job.number}) && watchNewest();
  $("watched-title").textContent = job.title;
  const review = async () => propose((await get("stored.json", {folder: job.address})).corrected);
  const toDip = async () => {
    if (await command("move", {what: "delay", position: job.dip_mm.toFixed(4)})) location.hash = "#/align";
  };
  refill($("watched-actions"), job, () => [
    job.dip_mm !== null && h("button.primary", {onclick: toDip}, "Send the delay there"),
    job.has_mended_file && job.address && h("button.primary", {onclick: review}, "Review the mended bench file"),
    job.can_resume && job.status !== "running" && h("button.primary", {onclick: resume}, "Resume"),
    job.address && job.status !== "running" && h("a.button", {href: addressOf(job.address)}, "Open the report"),
  ]);
  refill($("watched-outcome"), job, () => job.outcome && paragraph(job.status === "stopped" ? "caution" : "warning", job.outcome));
  following.follow(job.has_folder ? {job: job.number, opening: lab.now.opening} : null, job.status !== "running");
}

onState(({jobs = [], is_held, log}) => {
  const begun = jobs.filter(job => job.status !== "waiting");
  const watched = begun.find(job => job.number === picked) ?? begun.find(job => job.status === "running") ?? begun.at(-1);
  $("queue").hidden = jobs.length < 2 && jobs.length === begun.length;
  $("go-on").hidden = !is_held;
  refill($("jobs"), [jobs, watched], () => jobs.map(job => jobRow(job, watched)));
  if (watched?.number !== scrolledTo && $("jobs").checkVisibility()) {
    scrolledTo = watched?.number;
    $("jobs").scrollTop = $("jobs").querySelector("[aria-current=true]")?.offsetTop ?? 0;
  }
  refill($("log"), log, () => log.toReversed().map(message => h("li", withLinks(message.text))));
  $("watched").hidden = !watched;
  $("unwatched").hidden = Boolean(watched);
  if (watched) showWatched(watched);
});

$("go-on").onclick = () => command("go-on");
