// A time tagger's live histogram: how much later one detector fires than the other.

import {$, offer} from "../dom.js";
import {COLOURS, draw} from "../plots.js";
import {command} from "./messages.js";
import {remembering} from "./settings.js";
import {onBench, onState} from "./state.js";

let takenAt = null;

const ask = () => command("histogram", {pair: $("timed-pair").value, reach_ns: $("reach").value});

onBench(bench => {
  $("timing").hidden = !bench.can_time;
  if (!bench.can_time) return;
  remembering(offer($("timed-pair"), [["", "off"], ...bench.pairs]), ask, "A-B");
  remembering(offer($("reach"), bench.reaches_ns.map(reach => [reach, `± ${reach} ns`])), ask, "20");
  ask();
});

onState(({histogram}) => {
  $("histogram").hidden = $("timing").hidden || !$("timed-pair").value;
  if (!histogram || histogram.taken_at === takenAt || $("view-align").hidden) return;
  takenAt = histogram.taken_at;
  const [first, second] = histogram.pair.split("-");
  const trace = {x: histogram.later_ns, y: histogram.counts, mode: "lines", fill: "tozeroy", line: {color: COLOURS[0], shape: "hvh", width: 1}};
  draw($("histogram"), [trace], {
    xaxis: {title: `${second} after ${first} (ns)`},
    yaxis: {title: `Pairs in ${histogram.seconds.toFixed(1)} s`, rangemode: "tozero"},
    margin: {l: 52, r: 8, t: 8, b: 40},
    uirevision: `${histogram.pair} ${histogram.later_ns[0]}`,
  });
});
