// The view Bench: its devices, its calibration, and the way to its file.

import {$, h, refill, table, tell} from "../dom.js";
import {loadText} from "./editor.js";
import {drawLightPath, showStates} from "./lightpath.js";
import {command, paragraph} from "./messages.js";
import {lab, onBench, onState} from "./state.js";
import {showWizard} from "./wizard.js";

export function open() {
  loadText();
}

function showCheckup(devices) {
  const rows = devices.map(each => [h(each.ok ? "span" : "span.bad", each.ok ? "✓" : "✗"), each.role, [each.identity, each.text].filter(Boolean).join(": ")]);
  return rows.length > 0 && table(null, rows);
}

function showCalibration({text, file, parts, tuning, problem, is_named}) {
  const name = h("button", {onclick: () => command("name-calibration")}, "Name it in the bench file");
  return [
    h("p", `${text}${parts ? `: ${parts.join(", ")}` : ""}. `, tuning && `${tuning}. `, file && h("span.quiet", file)),
    problem && paragraph("warning", problem),
    is_named === false && !lab.bench.is_rehearsing && h("p.caution", "It is in use only until this console ends. ", name),
  ];
}

onBench(bench => {
  const hasBench = lab.now.has_bench;
  $("light-path-card").hidden = $("described").hidden = !bench.path;
  $("upkeep").hidden = !hasBench;
  $("swap-origin").hidden = !bench.may_use_instruments;
  $("swap-origin").textContent = bench.is_simulated ? "Use the instruments" : "Rehearse on twins";
  drawLightPath($("light-path"), hasBench && bench);
  showWizard(!bench.path);
});

onState(state => {
  tell($("bench-problem"), state.problem);
  if (!state.has_bench || $("view-bench").hidden) return;
  showStates(state);
  refill($("checkup"), state.checkup, showCheckup);
  refill($("calibration-about"), state.calibration, showCalibration);
});

$("doctor").onclick = () => command("doctor");
$("reload").onclick = () => command("reload");
$("swap-origin").onclick = () => command("reload", {simulate: !lab.bench.is_simulated});
$("show-wizard").onclick = () => showWizard($("wizard").hidden);
