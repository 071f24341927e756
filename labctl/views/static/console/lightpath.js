// The light's way from the source to the counter, drawn from the bench file, with each device's state.

import {fill} from "../dom.js";
import {whole} from "../format.js";

const PITCH = 84, ARMS = {a: 62, b: 178}, MIDDLE = 120, FURTHER = 280;
const parts = new Map();  // by role: its group and its reading

function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, value));
  return fill(element, children);
}

const box = (width, height) => svg("rect", {x: -width / 2, y: -height / 2, width, height, rx: 3});
const SHAPES = {
  plate: () => box(10, 38),
  stage: () => box(38, 22),
  cube: () => [box(26, 26), svg("path", {d: "M-13 13 L13 -13"})],
  detector: () => svg("path", {d: "M-8 -12 H0 A12 12 0 0 1 0 12 H-8 Z"}),
  unit: () => box(52, 34),
};

/** A part that is a device of the bench file shows its state. The others are fixed. */
function part(bench, name, shape, x, y, title = name) {
  const device = bench.devices[name], reading = svg("text", {class: "reading", y: 35});
  const tip = device && svg("title", {}, [device.driver, device.where].filter(Boolean).join(" on "));
  const attributes = {class: device ? "part" : "part fixed", transform: `translate(${x} ${y})`, "data-part": name};
  const group = svg("g", attributes, tip, SHAPES[shape](), svg("text", {class: "name", y: -26}, title), reading);
  parts.set(name, {group, reading});
  return group;
}

export function drawLightPath(element, bench) {
  parts.clear();
  if (!bench) return fill(element);
  const has = role => role in bench.devices, {layout} = bench, drawn = [], lines = [];
  const put = (...where) => drawn.push(part(bench, ...where));
  const line = (kind, ...points) => lines.push(svg("polyline", {class: kind, points: points.join(" ")}));
  let x = 50 - PITCH;
  /** Put a part in each arm that has one, in the next column. */
  const column = (roleIn, shape) => {
    const arms = Object.keys(ARMS).filter(arm => has(roleIn(arm)));
    if (arms.length) x += PITCH;
    arms.forEach(arm => put(roleIn(arm), shape, x, ARMS[arm]));
  };

  for (const role of ["pump", "compensator"].filter(has)) put(role, "plate", x += PITCH, MIDDLE);
  put("source", "unit", x += PITCH, MIDDLE);
  parts.get("source").reading.textContent = layout.source_state ?? "";
  const sourceX = x;
  line("beam", [20, MIDDLE], [x, MIDDLE]);
  x += 24;
  for (const kind of layout.preparation_order) column(arm => `prep_${kind}_${arm}`, "plate");
  if (has("prep_slide")) put("prep_slide", "stage", x - PITCH / 2, FURTHER - 12);
  for (const kind of layout.analysis_order) column(arm => `${kind}_${arm}`, "plate");
  column(arm => arm === "b" ? "delay" : "", "stage");

  const splitterX = has("splitter") ? x += 1.3 * PITCH : null;
  if (splitterX) {
    put("splitter", "cube", x, MIDDLE);
    x += 0.3 * PITCH;
  }
  column(arm => arm === "b" ? "output_plate" : "", "plate");
  const polariserX = x += PITCH, detectorX = x += PITCH, counterX = x += PITCH;
  for (const [arm, y] of Object.entries(ARMS)) {
    const name = arm.toUpperCase(), through = splitterX ? [[splitterX - 62, y], [splitterX, MIDDLE], [splitterX + 62, y]] : [];
    line("beam", [sourceX, MIDDLE], [sourceX + 62, y], ...through, [detectorX, y]);
    line("cable", [detectorX, y], [counterX - 42, y], [counterX - 42, MIDDLE], [counterX, MIDDLE]);
    put(`polariser_${arm}`, "cube", polariserX, y, has(`polariser_${arm}`) ? undefined : `passes ${layout[`passes_${arm}`]}`);
    put(name, "detector", detectorX, y);
    if (bench.detectors.includes(`${name}2`)) {
      const aside = y + (arm === "a" ? -78 : 78);
      line("beam", [polariserX, y], [polariserX + 38, y + (aside - y) / 4], [polariserX + 38, aside], [detectorX, aside]);
      line("cable", [detectorX, aside], [counterX - 42, aside], [counterX - 42, y]);
      put(`${name}2`, "detector", detectorX, aside);
    }
  }
  put("counter", "unit", counterX, MIDDLE);

  const further = Object.keys(bench.devices).filter(role => !parts.has(role)), rowY = FURTHER + 70 * has("prep_slide");
  further.forEach((role, number) => put(role, "stage", 50 + 1.2 * PITCH * number, rowY));
  const top = bench.detectors.includes("A2") ? -60 : 16;
  const bottom = further.length ? rowY + 44 : has("prep_slide") || bench.detectors.includes("B2") ? FURTHER + 30 : 224;
  const width = Math.max(counterX + 50, 1.2 * PITCH * further.length);
  return fill(element, svg("svg", {viewBox: `0 ${top} ${width} ${bottom - top}`, role: "img", "aria-label": "The light path"}, lines, drawn));
}

export function showStates({axes, rates, silent}) {
  const show = (name, text, condition = "") => {
    if (!parts.has(name)) return;
    parts.get(name).reading.textContent = text;
    parts.get(name).group.dataset.condition = condition;
  };
  for (const axis of axes) show(axis.name, axis.condition === "unhomed" ? "not homed" : axis.place ?? axis.text, axis.condition);
  for (const [name, rate] of Object.entries(rates?.singles ?? {})) show(name, rate == null ? "" : `${whole(rate)}/s`);
  if (silent.includes("counter")) show("counter", "no answer", "silent");
  else show("counter", rates ? `${whole(rates.pairs["A-B"])} pairs/s` : "…", rates ? "" : "unknown");
}
