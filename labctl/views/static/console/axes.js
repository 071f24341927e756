// The rows of the axes in the view Align, and the keys that jog them.

import {$, fill, h, refill} from "../dom.js";
import {command} from "./messages.js";
import {recall, remember} from "./settings.js";
import {lab, onBench, onState} from "./state.js";

const GROUPS = [
  ["Analysers", /^([qh]wp|polariser)_[ab]$/],
  ["Delay and mode", /^(delay|splitter|output_plate)$/],
  ["Source", /^(pump|compensator)$/],
  ["Further axes", /^(?!prep_)/],
  ["Preparation", /^prep_/],
];
const STEPS = {deg: 1, mm: 0.01};
const rows = new Map();
let chosen = recall("axis", null);

function makeRow(axis) {
  const {name} = axis, places = Object.keys(lab.bench.devices[name].places);
  const step = h("input", {value: recall(`step ${name}`, STEPS[axis.unit] ?? 1), ariaLabel: `Step of ${name}`});
  const target = h("input", {ariaLabel: `Position of ${name}`, placeholder: "to", required: true});
  const button = (text, ariaLabel, onclick) => h("button", {type: "button", ariaLabel, title: ariaLabel, onclick}, text);
  const placing = places.map(place => button(place, `${name} to ${place}`, () => command("move", {what: name, position: place})));
  const jogging = [
    h("span", button("−", `Lower ${name}`, () => jog(name, -1)), step, button("+", `Raise ${name}`, () => jog(name, 1))),
    h("span", target, h("button", "Go")),
  ];
  const isFlipper = axis.unit === "slot" && places.length > 0;
  const keep = lab.bench.keepable.includes(name) && button("Keep", `Keep this position of ${name}`, () => command("keep", {what: name}));
  if (keep) keep.className = "keep";

  const reading = h("output");
  const form = h("form.axis", {autocomplete: "off"}, h("b", {title: name}, name), reading, isFlipper ? h("span.places", placing) : jogging, keep);
  form.dataset.axis = name;
  form.onpointerdown = () => choose(name);
  form.onsubmit = event => {
    event.preventDefault();
    command("move", {what: name, position: target.value});
    target.blur();
  };
  step.onchange = () => remember(`step ${name}`, step.value);
  step.onkeydown = event => {
    if (event.key !== "Enter") return;
    event.preventDefault();  // It would otherwise send the axis to the position beside it.
    step.blur();
  };
  rows.set(name, {form, reading, step});
  return form;
}

function jog(name, times) {
  const text = rows.get(name).step.value, size = Number(text.replace(",", "."));
  command("jog", {what: name, by: Number.isFinite(size) ? times * Math.abs(size) : text});
}

function choose(name) {
  remember("axis", chosen = name);
  rows.forEach((row, each) => { row.form.ariaCurrent = `${each === name}`; });
}

function chooseNext(by) {
  const names = [...rows.keys()];
  choose(names.at((names.indexOf(chosen) + by) % names.length));
  rows.get(chosen).form.scrollIntoView({block: "nearest"});
}

function scaleStep(factor) {
  const {step} = rows.get(chosen);
  remember(`step ${chosen}`, step.value = Number((factor * step.value.replace(",", ".") || 1).toPrecision(6)));
}

onBench(() => {
  rows.clear();
  let left = lab.now.axes.toSorted((first, second) => (second.name === "delay") - (first.name === "delay"));
  fill($("axes"), GROUPS.map(([title, pattern]) => {
    const own = left.filter(axis => pattern.test(axis.name));
    left = left.filter(axis => !own.includes(axis));
    return own.length > 0 && [h("h3", title), own.map(makeRow)];
  }));
  choose(rows.has(chosen) ? chosen : [...rows.keys()][0]);
});

onState(state => {
  for (const axis of state.axes) {
    const {form, reading} = rows.get(axis.name) ?? {};
    if (!form) continue;
    form.dataset.condition = axis.condition;
    const [text, remark] = axis.text.replace(")", "").split(" (");
    refill(reading, [text, remark, axis.place], () => [
      axis.unit === "slot" && axis.place || text,
      h("small", remark ?? (axis.unit !== "slot" && axis.place)),
    ]);
  }
});

addEventListener("keydown", event => {
  const isTyping = event.target.matches("input:not([type=checkbox]), select, textarea");
  if ($("view-align").hidden || !$("question").hidden || isTyping || event.ctrlKey || event.altKey || event.metaKey) return;
  // A key that is held down must not run ahead of the motor, which would then go on after the key is let go.
  const jogBy = sign => event.repeat && lab.now.doing || jog(chosen, sign * (event.shiftKey ? 10 : 1));
  const action = {
    "ArrowUp": () => chooseNext(-1),
    "ArrowDown": () => chooseNext(1),
    "ArrowLeft": () => jogBy(-1),
    "ArrowRight": () => jogBy(1),
    ",": () => scaleStep(0.1),
    ".": () => scaleStep(10),
    "r": () => command("reset"),
  }[event.key];
  if (!action) return;
  event.preventDefault();
  action();
});
