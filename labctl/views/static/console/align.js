// The view Align: the large figures, and the buttons that move the whole bench.

import {$, fill, h, offer} from "../dom.js";
import {whole} from "../format.js";
import "./axes.js";
import "./histogram.js";
import {agrees, command} from "./messages.js";
import {recall, remember} from "./settings.js";
import {lab, onBench, onState} from "./state.js";
import "./tone.js";
import {drawTraces} from "./traces.js";

export const open = drawTraces;

function showFigures(rates) {
  const {accidentals, ratio, visibility} = rates;
  $("pairs-title").textContent = rates.projector?.length < 8 ? `Coincidences/s at ${rates.projector}` : "Coincidences/s";
  $("pairs").textContent = whole(rates.pairs["A-B"]);
  $("pairs").style.setProperty("--digits", whole(rates.peak).length);
  $("peak").textContent = whole(rates.peak);
  $("singles-a").textContent = whole(rates.singles.A);
  $("singles-b").textContent = whole(rates.singles.B);
  $("accidentals").textContent = accidentals == null || accidentals >= 100 ? whole(accidentals) : accidentals.toFixed(1);
  $("ratio").textContent = ratio == null ? "–" : `${(100 * ratio).toFixed(1)}%`;
  fill($("visibility"), visibility ? [`${(100 * visibility.value).toFixed(1)}%`, h("small", ` ± ${(100 * visibility.error).toFixed(1)}`)] : "–");
  $("visibility-title").textContent = visibility ? `Visibility, ${visibility.compares}` : "Visibility";
}

onState(state => {
  if (state.rates) showFigures(state.rates);
  if (state.has_bench && document.activeElement !== $("gate")) $("gate").value = state.gate_s;
});

onBench(bench => {
  if (!lab.now.has_bench) return;
  offer($("gate"), bench.gates_s.map(seconds => [seconds, `${seconds} s`]));
  if (bench.gates_s.includes(recall("gate", null))) command("gate", {seconds: recall("gate")});
  $("prepare").hidden = !bench.prepares && !bench.is_simulated;  // On twins, an imagined operator sets the source.
  if ($("prepare").hidden) $("project").elements.state.value = "";
  for (const button of document.querySelectorAll("#shortcuts .mode")) button.hidden = !bench.has_bell_mode;
});

$("gate").onchange = async () => {
  remember("gate", Number($("gate").value));
  await command("gate", {seconds: $("gate").value});
  $("gate").blur();
};
$("reset").onclick = () => command("reset");
$("home").onclick = async () => {
  if (await agrees("This homes every motor, which may take its whole travel. Is the way clear?", "It is clear: home")) command("home");
};
$("project").onsubmit = event => {
  event.preventDefault();
  command("move", Object.fromEntries(new FormData($("project"))));
  $("project").elements.state.value = "";  // Or the next projector would undo whatever is aligned meanwhile.
  document.activeElement.blur();
};
for (const button of document.querySelectorAll("#shortcuts [data-what]")) {
  button.onclick = () => command("move", {what: button.dataset.what});
}
