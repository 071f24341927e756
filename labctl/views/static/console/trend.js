// A measure of many runs, against time or against an axis that stood still during each.

import {$, offer} from "../dom.js";
import {localTime} from "../format.js";
import {COLOURS, draw, plain} from "../plots.js";
import {get} from "./api.js";
import {addressOf} from "./following.js";
import {toast} from "./messages.js";
import {lab} from "./state.js";

let listed = [], figures = {}, fetchedFor = "";

export async function showTrend(runs) {
  if ($("trend-card").hidden) return;
  listed = runs;
  const lacking = runs.filter(run => run.status === "finished" && !figures[run.folder]).map(run => run.folder).join();
  if (lacking && lacking !== fetchedFor) {
    fetchedFor = lacking;
    figures = await get("figures.json").catch(refusal => toast(refusal.message) ?? figures);
  }
  const results = listed.map(run => figures[run.folder]).filter(Boolean);
  const namesIn = key => [...new Set(results.flatMap(result => Object.keys(result[key])))];
  offer($("trend-y"), namesIn("figures"), $("trend-y").value || "Fidelity");
  offer($("trend-x"), [["", "time"], ...namesIn("conditions")]);
  drawTrend();
}

async function drawTrend() {
  const measure = $("trend-y").value, axis = $("trend-x").value, groups = new Map();
  for (const run of listed) {
    const result = figures[run.folder], figure = result?.figures[measure];
    const x = axis ? result?.conditions[axis] : run.date && localTime(run.date);
    if (!figure || x == null) continue;
    // Neither simulated and real runs, nor fidelities to different states or in different frames, may pass for one series.
    const target = `to ${result.target}${result.in_frame ? " in a tuned frame" : ""}`;
    const name = [run.origin, /fidelity|distance/i.test(measure) && target].filter(Boolean).join(", ");
    groups.set(name, [...groups.get(name) ?? [], {x, figure, run, result}]);
  }
  const traces = [...groups].map(([name, points], number) => ({
    name: plain(name),
    mode: "markers",
    x: points.map(point => point.x),
    y: points.map(point => point.figure[0]),
    error_y: {array: points.map(point => point.figure[1]), thickness: 1, width: 0},
    marker: {color: COLOURS[number % COLOURS.length], size: 8, symbol: points.map(point => point.result.is_doubtful ? "circle-open" : "circle")},
    text: points.map(point => plain(point.run.folder)),
    customdata: points.map(point => point.run.folder),
  }));
  const unit = lab.now.axes.find(each => each.name === axis)?.unit;
  const xaxis = axis ? {title: unit ? `${axis} (${unit})` : axis, type: "linear"} : {type: "date", ...aroundOneTime(traces)};
  await draw($("trend"), traces, {xaxis, yaxis: {title: measure}, showlegend: true, uirevision: `${measure} ${axis}`});
  $("trend").removeAllListeners?.("plotly_click");
  $("trend").on?.("plotly_click", ({points}) => { location.hash = addressOf(points[0].customdata); });
}

/** Left to itself, Plotly would show two milliseconds around a single run. */
function aroundOneTime(traces) {
  const times = [...new Set(traces.flatMap(trace => trace.x))];
  return times.length === 1 && {range: [-3600e3, 3600e3].map(ms => localTime(+new Date(times[0]) + ms))};
}

$("trend-x").onchange = $("trend-y").onchange = drawTrend;
