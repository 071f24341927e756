// Leading the user to a first bench file.

import {$, fill, h, offer, table} from "../dom.js";
import {get, post} from "./api.js";
import {propose} from "./editor.js";
import {valuesIn} from "./forms.js";
import {paragraph} from "./messages.js";
import {lab} from "./state.js";

const CONNECTIONS = ["port", "resource", "serial"];
const form = $("wizard");
let choices = null;

export async function showWizard(isShown) {
  form.hidden = !isShown;
  if (!isShown || choices) return;
  choices = await get("wizard.json");
  offer(form.elements.example, choices.examples.map(each => [each.name, each.about]), "thorlabs");
  showParts();
}

function showParts() {
  fill($("parts"), choices.parts.map(part => makePart(part, form.elements.example.value)));
}

function makePart({role, title, is_needed, instruments}, example) {
  // Several examples share an instrument, and the chosen example's keys are then the ones to start from.
  const byTitle = new Map(Object.entries(instruments).map(([like, each]) => [each.title, like]));
  if (instruments[example]) byTitle.set(instruments[example].title, example);
  const options = [...is_needed ? [] : [["", "none"]], ...[...byTitle].map(([text, like]) => [like, text])];
  const isUsual = !["pump", "compensator"].includes(role);
  const select = offer(h("select", {ariaLabel: title}), options, isUsual ? example : ""), keys = h("span.row");
  select.onchange = () => fill(keys, Object.entries(instruments[select.value]?.keys ?? {}).map(([name, value]) => {
    // An example's port may be some other instrument's on this PC, and saving the file opens it.
    const filled = CONNECTIONS.includes(name) && !lab.bench.is_simulated ? {placeholder: value} : {value};
    return h("label", `${name} `, h("input", {name, ...filled, size: Math.max(value.length, 5), ariaLabel: `${role} ${name}`}));
  }));
  select.onchange();
  return Object.assign(h("div.row", h("b", title), select, keys), {asked: () => ({...valuesIn(keys), role, like: select.value})});
}

form.elements.example.onchange = showParts;
form.onsubmit = async event => {
  event.preventDefault();
  const {example, name, source_state} = form.elements;
  const parts = [...$("parts").children].map(part => part.asked()).filter(part => part.like);
  try {
    const {text} = await post("compose-bench", {example: example.value, name: name.value, source_state: source_state.value, parts});
    fill($("wizard-outcome"));
    await propose(text);
  } catch (refusal) {
    fill($("wizard-outcome"), paragraph("warning", refusal.message));
  }
};
$("list-ports").onclick = async () => {
  try {
    const rows = (await get("ports.json")).map(each => [each.port, each.usb_serial, each.description]);
    fill($("ports"), rows.length ? table(["Port", "USB serial number", "Description"], rows) : h("p", "This PC has no serial ports."));
  } catch (refusal) {
    fill($("ports"), paragraph("warning", refusal.message));
  }
};
