// The queue of the view Measure, and the run that is being watched.

import {$, h, refill} from "../dom.js";
import {Following, addressOf} from "./following.js";
import {command, paragraph, withLinks} from "./messages.js";
import {lab, onState} from "./state.js";

export const TONES = {finished: "good", running: "busy", failed: "bad", damaged: "bad"};
const following = new Following($("watched-progress"));
let picked = null;  // the number of the job that the user has clicked. Otherwise the latest is watched.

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
    statusBadge(job.status),
    job.status === "waiting" ? h("span", job.title) : h("button.plain", {onclick: pick}, job.title),
    h("span.quiet.spacer", job.address),
    job.status === "waiting" && h("button", {onclick: () => command("unqueue", {job: job.number})}, "Remove"),
  );
}

function showWatched(job) {
  const resume = async () => await command("resume", {job: job.number}) && watchNewest();
  $("watched-title").textContent = job.title;
  refill($("watched-actions"), job, () => [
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
  refill($("jobs"), [jobs, watched], () => jobs.toReversed().map(job => jobRow(job, watched)));
  refill($("log"), log, () => log.toReversed().map(message => h("li", withLinks(message.text))));
  $("watched").hidden = !watched;
  $("unwatched").hidden = Boolean(watched);
  if (watched) showWatched(watched);
});

$("go-on").onclick = () => command("go-on");
