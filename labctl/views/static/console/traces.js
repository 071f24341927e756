// The rate of every pair and every single against time, and the chips that choose among them.

import {$, fill, h} from "../dom.js";
import {whole} from "../format.js";
import {COLOURS, draw} from "../plots.js";
import {recall, remember, remembering} from "./settings.js";
import {lab, onBench, onState} from "./state.js";

let gates = [], series = [], chosen = new Set(recall("traces", ["A-B"])), isDue = false;

function makeChip(each) {
  const chip = h("button", {ariaPressed: `${chosen.has(each.name)}`}, each.name, each.shown = h("output"));
  chip.style.setProperty("--tone", each.colour);
  chip.onclick = () => {
    if (!chosen.delete(each.name)) chosen.add(each.name);
    chip.ariaPressed = `${chosen.has(each.name)}`;
    remember("traces", [...chosen]);
    drawTraces();
  };
  return chip;
}

export function drawTraces() {
  if ($("view-align").hidden || !gates.length) return;
  const spanS = Number($("span").value), now = gates.at(-1).ended_at;
  const recent = gates.filter(gate => gate.ended_at >= now - spanS - 2), x = recent.map(gate => gate.ended_at - now);
  const shown = series.filter(each => chosen.has(each.name));
  // Singles are far more than pairs, so each has an axis of its own.
  const kinds = [...new Set(shown.map(each => each.kind))];
  const traces = shown.map(({name, kind, colour}) => ({
    name,
    x,
    y: recent.map(gate => gate[kind][name]),
    yaxis: kinds.indexOf(kind) ? "y2" : "y",
    mode: "lines",
    line: {color: colour, width: 1.6},
    hoverinfo: "y+name",
  }));
  const rangemode = $("from-zero").checked ? "tozero" : "normal";
  const title = kind => kind === "singles" ? "Singles/s" : "Coincidences/s";
  return draw($("trace"), traces, {
    xaxis: {range: [-spanS, 0], ticksuffix: " s", anchor: kinds.length > 1 ? "y2" : "y"},
    yaxis: {title: title(kinds[0]), rangemode, domain: [kinds.length > 1 ? 0.42 : 0, 1]},
    ...kinds.length > 1 && {yaxis2: {title: title(kinds[1]), rangemode, domain: [0, 0.35]}},
    margin: {l: 64, r: 16, t: 8, b: 24},
    showlegend: false,
    uirevision: `${spanS} ${rangemode} ${[...chosen]}`,
  });
}

onBench(({pairs = [], detectors = []}) => {
  const pairColour = number => COLOURS[number], singleColour = number => COLOURS[(pairs.length + number) % COLOURS.length];
  series = [
    ...pairs.map((name, number) => ({name, kind: "pairs", colour: pairColour(number)})),
    ...detectors.map((name, number) => ({name, kind: "singles", colour: singleColour(number)})),
  ];
  if (!series.some(each => chosen.has(each.name))) chosen = new Set(["A-B"]);
  gates = [];
  fill($("chips"), series.map(makeChip));
});

onState(state => {
  if (!state.gates?.length) return;
  gates = [...gates, ...state.gates].slice(-lab.bench.kept_gates);
  for (const {name, kind, shown} of series) shown.textContent = whole(gates.at(-1)[kind][name]);
  if (isDue) return;
  isDue = true;
  requestAnimationFrame(() => {
    isDue = false;
    drawTraces();
  });
});

remembering($("span"), drawTraces, "60");
remembering($("from-zero"), drawTraces);
