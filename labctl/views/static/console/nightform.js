// The form in which a night is built: its settings, and a card for each job.

import {$, fill, h, offer} from "../dom.js";
import {makeField, setValues, valuesIn} from "./forms.js";
import {recall, remember} from "./settings.js";
import {lab} from "./state.js";

const IN_SIGHT = ["state", "target", "dwell"];  // besides those that are required. The others fold away.
let changed = () => {};

export function askedNight() {
  return {...valuesIn($("night-settings")), jobs: [...$("night-jobs").children].map(valuesIn)};
}

export function showBuilder(onChange) {
  const night = recall(`night ${lab.now.name}`, {jobs: [{task: "scan"}]});
  setValues($("night-settings"), night);
  fill($("night-jobs"), night.jobs.map(makeJob));
  changed = () => {
    remember(`night ${lab.now.name}`, askedNight());
    onChange();
  };
}

function makeJob(values) {
  const offers = lab.bench.offers.filter(each => each.task !== "commission");  // That needs someone at the bench.
  const chosen = offers.find(each => each.task === values.task) ?? offers[0];
  const task = offer(h("select", {name: "task", ariaLabel: "Experiment"}), offers.map(each => [each.task, each.title]), chosen.task);
  const times = h("label", h("input", {name: "repeats", value: values.repeats ?? "1", size: 3}), " times");
  const button = (text, act) => h("button.plain", {type: "button", onclick: () => { act(); changed(); }}, text);
  const fields = isInSight => {
    const own = chosen.fields.filter(field => (field.is_required || IN_SIGHT.includes(field.name)) === isInSight);
    return h("div.fields", own.map(field => makeField(field, values, false)));
  };
  const job = h(
    "li",
    h("div.row", task, times, h("span.spacer"), button("Earlier", () => job.previousSibling?.before(job)), button("Remove", () => job.remove())),
    fields(true),
    h("details", h("summary", "More"), fields(false)),
  );
  task.onchange = () => {
    job.replaceWith(makeJob({task: task.value, repeats: valuesIn(job).repeats}));
    changed();
  };
  return job;
}

$("night").oninput = () => changed();
$("night").onsubmit = event => event.preventDefault();
$("add-job").onclick = () => {
  $("night-jobs").append(makeJob({task: "scan"}));
  changed();
};
