// The view Night: whether a campaign fits, its rehearsal, and the night itself.

import {$, fill, h, refill} from "../dom.js";
import {localTime} from "../format.js";
import {COLOURS, draw, plain} from "../plots.js";
import {get, post, whileTyping} from "./api.js";
import {Following, addressOf} from "./following.js";
import {command, paragraph} from "./messages.js";
import {askedNight, showBuilder} from "./nightform.js";
import {statusBadge} from "./queue.js";
import {onState} from "./state.js";
import {steeringButtons} from "./steering.js";

const ROWS = {run: "Runs", calibration: "Calibrating", check: "Checks", tune: "Tuning"};
const followed = Object.fromEntries(["night", "rehearsal"].map(name => [name, new Following($(`${name}-card`).querySelector(".followed"))]));
let activity = null;

export function open() {
  showBuilder(plan);
  plan();
  showPast();
}

const plan = whileTyping($("night-plan"), () => post("plan-night", askedNight()), showPlan);

function showPlan(planned, refusal) {
  $("timeline").hidden = !planned;
  $("night-text").textContent = planned?.text ?? "";
  if (refusal) return fill($("night-plan"), paragraph("warning", refusal));
  const verdict = `${planned.runs} ${planned.runs === 1 ? "run" : "runs"}. ${planned.verdict}`;
  fill($("night-plan"), paragraph(planned.fits ? "good" : "warning", verdict), planned.warnings.map(text => paragraph("caution", text)));
  return drawTimeline(planned);
}

function drawTimeline({slots, stop_by}) {
  const kinds = Object.keys(ROWS);
  const bars = {
    type: "bar",
    orientation: "h",
    y: slots.map(slot => slot.fits ? ROWS[slot.kind] : "No time for"),
    base: slots.map(slot => localTime(slot.start)),
    x: slots.map(slot => 1000 * slot.seconds),
    hovertext: slots.map(slot => plain([slot.state, slot.sequence ?? slot.kind].filter(Boolean).join(" "))),
    hoverinfo: "text",
    marker: {
      color: slots.map(slot => COLOURS[slot.fits ? kinds.indexOf(slot.kind) : 4]),
      line: {width: slots.length < 80 ? 1 : 0, color: "#8a96a3"},
    },
  };
  const ending = stop_by && {type: "line", x0: localTime(stop_by), x1: localTime(stop_by), yref: "paper", y0: 0, y1: 1, line: {color: COLOURS[4], dash: "dot"}};
  const layout = {xaxis: {type: "date"}, yaxis: {type: "category"}, margin: {l: 20, r: 20, t: 8, b: 40}, barmode: "overlay"};
  return draw($("timeline"), [bars], {...layout, shapes: ending ? [ending] : [], uirevision: JSON.stringify(slots.at(-1))});
}

function showLaunched(name, launched) {
  const card = $(`${name}-card`);
  card.hidden = !launched;
  if (!launched) return;
  const {address, is_active, has_folder, outcome} = launched;
  refill(card.querySelector(".actions"), launched, () => has_folder && [
    is_active && steeringButtons(address, launched.is_paused, name === "night" && !launched.is_pausing),
    !is_active && outcome && h("button.primary", {onclick: () => command("resume", {folder: address})}, "Resume"),
    !is_active && h(outcome ? "a.button" : "a.button.primary", {href: addressOf(address)}, "Read the summary"),
  ]);
  refill(card.querySelector(".outcome"), launched, () => [
    outcome && paragraph("warning", outcome),
    is_active && name === "night" && h("p.quiet", "You may close this page. Leave the console's own window open, and the PC on."),
  ]);
  followed[name].follow(has_folder ? {folder: address} : null, !is_active);
}

async function showPast() {
  const nights = (await get("runs.json").catch(() => [])).filter(run => run.kind === "campaign").slice(0, 5);
  $("past-nights").hidden = !nights.length;
  fill($("past-nights").querySelector("ul"), nights.map(night => h(
    "li",
    h("a", {href: addressOf(night.folder)}, night.folder),
    ` ${night.name} (${night.origin}), ${localTime(night.date).slice(0, 16)} `,
    statusBadge(night.status),
    ` ${night.figure}`,
  )));
}

onState(state => {
  for (const name of ["night", "rehearsal"]) showLaunched(name, state[name]);
  $("start-night").disabled = Boolean(state.night?.is_active);
  $("rehearse").disabled = Boolean(state.rehearsal?.is_active);
  const now = JSON.stringify([state.night, state.rehearsal]);
  if (now !== activity && !$("view-night").hidden) showPast();
  activity = now;
});

$("rehearse").onclick = () => command("rehearse-night", askedNight());
$("start-night").onclick = () => command("start-night", askedNight());
