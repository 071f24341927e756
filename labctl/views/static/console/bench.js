// The view Bench: its devices, its calibration, and the way to its file.

import {$, h, refill, table, tell} from "../dom.js";
import {loadText} from "./editor.js";
import {drawLightPath, showStates} from "./lightpath.js";
import {command, paragraph, toast} from "./messages.js";
import {lab, onBench, onState} from "./state.js";
import {showWizard} from "./wizard.js";

export function open() {
  loadText();
}

function showCheckup(devices) {
  const rows = devices.map(each => [h(each.ok ? "span" : "span.bad", each.ok ? "✓" : "✗"), each.role, [each.identity, each.text].filter(Boolean).join(": ")]);
  return rows.length > 0 && table(null, rows);
}

function showCalibration({text, file, parts, tuning, problem, is_named, is_refused, spare}) {
  const offer = (words, name, title) => {
    return !lab.bench.is_rehearsing && h("p.caution", words, " ", h("button", {onclick: () => command(name)}, title));
  };
  return [
    h("p", `${text}${parts ? `: ${parts.join(", ")}` : ""}. `, tuning && `${tuning}. `, file && h("span.quiet", file)),
    problem && paragraph("warning", problem),
    !is_named && offer("It is in use only until this console ends.", "name-calibration", "Name it in the bench file"),
    spare && offer(`${spare} was made earlier, and is not in use.`, "name-calibration", "Name it in the bench file"),
    is_named && is_refused && offer("To start afresh, leave it aside. Nothing is deleted.", "drop-calibration", "Stop using it"),
  ];
}

onBench(bench => {
  const hasBench = lab.now.has_bench;
  if (bench.caution) toast(bench.caution, "warning");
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
