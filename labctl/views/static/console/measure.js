// The view Measure: an experiment's form, and what it would do.

import {$, fill, h, table} from "../dom.js";
import {post, whileTyping} from "./api.js";
import {makeField, valuesIn} from "./forms.js";
import {command, paragraph} from "./messages.js";
import {watchNewest} from "./queue.js";
import {recall, remember} from "./settings.js";
import {lab, onState} from "./state.js";

const RARE = ["method", "order", "separate", "frame", "range"];  // These fold away, unless they are set.
let task = recall("task", "scan"), circumstances = null;

const asked = () => ({task, ...valuesIn($("fields"))});

/** The address may name a task and fill some fields, as a message's advice does. */
export function open(named, filled) {
  showForm(named || task, Object.fromEntries(filled));
  if (named) history.replaceState(null, "", "#/measure");
}

function showForm(named, filled = {}) {
  const {offers} = lab.bench, chosen = offers.find(each => each.task === named) ?? offers[0];
  remember("task", task = chosen.task);
  fill($("tasks"), offers.map(each => {
    return h("button", {type: "button", ariaPressed: `${each === chosen}`, onclick: () => showForm(each.task)}, each.title);
  }));
  $("task-about").textContent = chosen.about;
  const values = {...recall(`form ${lab.now.name} ${task}`, {}), ...filled};
  // Commissioning asks its question on the page, so it needs no box for the answer.
  const fields = chosen.fields.filter(field => field.name !== "yes"), rare = fields.filter(field => RARE.includes(field.name));
  const grid = some => h("div.fields", some.map(field => makeField(field, values)));
  const open = rare.some(field => values[field.name] && values[field.name] !== field.default);
  fill($("fields"), grid(fields.filter(field => !rare.includes(field))), rare.length > 0 && h("details", {open}, h("summary", "More"), grid(rare)));
  foresee();
}

function showForecast(forecast, refusal) {
  if (refusal) return fill($("forecast"), paragraph("warning", refusal));
  const rows = [
    ["Takes", h("b", forecast.duration)],
    forecast.settings && ["Settings", forecast.settings],
    ["Moves", forecast.moves.join(", ") || "nothing"],
    ["Homes", forecast.homes.join(", ") || "nothing"],
  ];
  return fill($("forecast"), table(null, rows.filter(Boolean)), forecast.warnings.map(text => paragraph("caution", text)));
}

const foresee = whileTyping($("forecast"), () => post("forecast", asked()), showForecast);

async function submit(how) {
  $("start").inert = true;  // A double click must not start it twice.
  if (await command(how, asked()) && how === "start") {
    watchNewest();
    document.querySelector("main").scrollTop = 0;
  }
  $("start").inert = false;
}

$("start").oninput = () => {
  remember(`form ${lab.now.name} ${task}`, valuesIn($("fields")));
  foresee();
};
$("start").onsubmit = event => {
  event.preventDefault();
  submit("start");
};
$("start-later").onclick = event => event.detail < 2 && submit("queue");  // nor queue it twice

onState(state => {
  $("start-now").disabled = Boolean(state.doing);
  if (state.doing) circumstances = null;  // Whatever it is may move the axes.
  if ($("view-measure").hidden || state.doing) return;
  const now = JSON.stringify([state.calibration, state.jobs.length, state.axes.map(axis => axis.condition)]);
  if (now !== circumstances) foresee();
  circumstances = now;
});
