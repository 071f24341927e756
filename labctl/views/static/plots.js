// Plotly, in the page's own colours. It is large, so it is loaded only once something is to be drawn.

import {h} from "./dom.js";

// Okabe and Ito's colours, which colour-blind readers can tell apart, in shades that suit a light and a dark page.
export const COLOURS = ["#2b8fd6", "#e69f00", "#10a87e", "#cc79a7", "#d55e00", "#8c7ae6", "#8a96a3", "#b5a600"];

const CONFIG = {
  displaylogo: false,
  showTips: false,
  doubleClick: "reset",
  modeBarButtons: [["resetScale2d", "toImage"]],
  toImageButtonOptions: {scale: 3},
};
const drawn = new Map();  // what each element was last asked to show
let loading = null, pressed = null;

const resizing = new ResizeObserver(entries => entries.forEach(entry => render(entry.target)));

function library() {
  loading ??= new Promise((onload, onerror) => {
    document.head.append(h("script", {src: new URL("plotly.js", import.meta.url), onload, onerror}));
  });
  return loading;
}

export async function draw(element, traces, layout = {}) {
  if (!drawn.has(element)) resizing.observe(element);
  drawn.set(element, {traces, layout});
  await library();
  await render(element);
}

export function redrawAll() {
  drawn.forEach((_, element) => render(element));
}

function render(element) {
  for (const old of drawn.keys()) {
    if (!old.isConnected) {
      window.Plotly?.purge(old);
      resizing.unobserve(old);
      drawn.delete(old);
    }
  }
  // To redraw a plot would break off a zoom that is being dragged in it.
  if (!window.Plotly || !drawn.has(element) || !element.clientWidth || element.contains(pressed)) return;
  const {traces, layout} = drawn.get(element);
  return Plotly.react(element, traces, themed(element, layout), CONFIG);
}

function themed(element, layout) {
  const ink = getComputedStyle(element).color, line = "rgba(128, 140, 155, 0.22)";
  const whole = {
    width: element.clientWidth,
    height: element.clientHeight,
    margin: {l: 58, r: 12, t: 26, b: 40},
    paper_bgcolor: "rgba(0, 0, 0, 0)",
    plot_bgcolor: "rgba(0, 0, 0, 0)",
    font: {color: ink, family: getComputedStyle(element).fontFamily, size: 12},
    modebar: {bgcolor: "rgba(0, 0, 0, 0)", color: "#8a96a3", activecolor: ink},
    legend: {orientation: "h", x: 0, y: 1, yanchor: "bottom"},
    uirevision: "kept",  // A zoom outlasts new data.
    ...layout,
  };
  for (const name of new Set(["xaxis", "yaxis", ...Object.keys(layout).filter(key => /^[xy]axis/.test(key))])) {
    const {title = "", ...axis} = structuredClone(layout[name] ?? {});
    const style = {gridcolor: line, zerolinecolor: line, automargin: true, exponentformat: "SI"};
    whole[name] = {...style, title: {text: plain(title), standoff: 8}, ...axis};
  }
  return whole;
}

/** Plotly reads some tags in its labels, and users' text must stay text. */
export function plain(text) {
  return typeof text === "string" ? text.replaceAll("&", "&amp;").replaceAll("<", "&lt;") : text;
}

/** Draw labctl's curves: points or bars with their errors, and any line that was fitted to them. */
export function drawCurves(element, {curves, x_label, y_label}) {
  const traces = curves.flatMap((curve, number) => {
    const color = COLOURS[number % COLOURS.length], shared = {name: plain(curve.name), legendgroup: `${number}`};
    const error_y = {array: curve.error, color: curve.is_bars ? "#8a96a3" : color, thickness: 1, width: 0};
    const kind = curve.is_bars ? {type: "bar"} : {mode: "markers"};
    return [
      {...shared, ...kind, x: curve.x.map(plain), y: curve.y, error_y, marker: {color, size: 6}},
      {...shared, mode: "lines", x: curve.fitted_x ?? [], y: curve.fitted_y ?? [], line: {color, width: 1.5}, showlegend: false},
    ];
  });
  const type = typeof curves[0]?.x[0] === "string" ? "category" : "linear";
  const areFewNumbered = curves.every(curve => curve.x.every(x => Number.isInteger(x) && x >= 0 && x < 10));
  const axes = {xaxis: {title: x_label, type, ...areFewNumbered && {dtick: 1}}, yaxis: {title: y_label}};
  if (y_label === "Correlation E") [axes.xaxis.range, axes.yaxis.range] = [[0.5, 4.5], [-1, 1]];  // of a Bell test, from its first
  return draw(element, traces, {...axes, showlegend: curves.length > 1, uirevision: `${x_label} ${y_label}`});
}

addEventListener("pointerdown", event => { pressed = event.target; }, true);
for (const ending of ["pointerup", "pointercancel", "blur"]) addEventListener(ending, () => setTimeout(() => { pressed = null; }));
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redrawAll);
