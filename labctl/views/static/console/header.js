// What every view shows: the bench, its origin, its calibration, what is running, and any device that is silent.

import {$, h, refill, tell} from "../dom.js";
import {capital, duration} from "../format.js";
import {redrawAll} from "../plots.js";
import {recall, remember} from "./settings.js";
import {onState} from "./state.js";

function activity(state) {
  const {progress, night} = state, waiting = state.jobs?.filter(job => job.status === "waiting").length;
  const queued = waiting ? ` · ${waiting} queued` : "";
  if (state.question) return ["Waiting for your answer", null];
  if (progress) {
    const left = progress.total ? ` · ${progress.done} of ${progress.total} · ${duration(progress.left_s)} left` : "";
    return [`${progress.title}${left}${queued}`, "#/measure"];
  }
  if (night?.is_pausing) return ["The night pauses after this point…", "#/night"];
  if (state.doing === "Running a night") return [state.doing, "#/night"];
  const meanwhile = state.doing ? `${state.doing}… · ` : "";
  if (night?.is_paused) return [`${meanwhile}The night is paused`, "#/night"];
  if (night?.is_active) return [`${meanwhile}A night is waiting`, "#/night"];
  if (state.doing) return [`${state.doing}…`, null];
  if (waiting) return [`The queue is waiting for you${queued}`, "#/measure"];
  return state.rehearsal?.is_active ? ["Rehearsing a night", "#/night"] : ["", null];
}

function showCalibration(calibration) {
  tell($("calibration"), calibration?.text);
  $("calibration").dataset.tone = calibration?.is_good ? "good" : calibration?.problem ? "bad" : "";
  $("calibration").title = calibration?.problem ?? calibration?.file ?? "";
}

function showFaults({faults, silent}) {
  $("faults").hidden = !faults.length;
  tell($("faults").firstChild, faults.length > 1 ? `${faults.length} devices have failed: ${silent.join(", ")}.` : faults[0]);
  refill($("faults").lastChild, faults, () => [
    faults.length > 1 && faults.map(text => h("li", text)),
    h("li", "Each is tried again every few seconds. Its port can be changed in the view Bench."),
  ]);
}

onState(state => {
  tell($("bench-name"), state.name || "labctl");
  tell($("origin"), state.has_bench ? capital(state.origin === "measured" ? "real bench" : state.origin) : "No bench");
  Object.assign($("origin"), {title: state.caution}).dataset.tone = state.origin === "measured" ? "good" : "";
  showCalibration(state.calibration);
  showFaults(state);
  const [text, address] = activity(state);
  tell($("doing"), text || "Idle");
  $("doing").classList.toggle("busy", Boolean(text));
  if (address) $("doing").href = address;
  else $("doing").removeAttribute("href");
});

document.documentElement.dataset.theme = recall("theme", "");
$("theme").onclick = () => {
  const chosen = document.documentElement.dataset.theme;
  const isDark = chosen ? chosen === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  remember("theme", document.documentElement.dataset.theme = isDark ? "light" : "dark");
  redrawAll();
};
