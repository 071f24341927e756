// The bench file as text. It is checked as it is typed, and again before it is saved.

import {$, fill, h} from "../dom.js";
import {get, post, whileTyping} from "./api.js";
import {paragraph, toast} from "./messages.js";

const box = $("bench-text");
let basedOn = null;  // the file's text when the editing began

const isEdited = () => basedOn !== null && box.value !== basedOn;

/** Show the file as it is on the disk, unless that would lose an edit. */
export async function loadText(discards = false) {
  try {
    const {text, path, saves_to} = await get("bench-text.json");
    $("editor-title").textContent = path === saves_to ? path : `To be saved as ${saves_to}`;
    if (discards || !isEdited()) box.value = basedOn = text;
  } catch (refusal) {
    toast(refusal.message);
  }
  edited();
}

/** Put a new text in the editor, for the user to read and save. */
export async function propose(text) {
  await loadText(true);
  box.value = text;
  location.hash = "#/bench";
  $("described").hidden = false;
  edited();
  setTimeout(() => $("editor").scrollIntoView());
}

function edited() {
  $("save-bench").disabled = $("discard").disabled = !isEdited();
  check();
}

function showCheck(checked, refusal) {
  if (!refusal) {
    const changes = checked?.changes.length ? ` It changes: ${checked.changes.join("; ")}.` : "";
    const verdict = checked && paragraph("good", `This file can be used.${changes} Saving keeps a copy of the old one.`);
    return fill($("editor-outcome"), verdict, checked?.warnings.map(text => paragraph("caution", text)));
  }
  const line = Number(refusal.match(/:(\d+): /)?.[1]);
  const go = line > 0 && h("button", {onclick: () => select(line)}, `Go to line ${line}`);
  return fill($("editor-outcome"), h("p.warning", refusal, " ", go));
}

function select(line) {
  const lines = box.value.split("\n"), start = lines.slice(0, line - 1).join("\n").length + (line > 1);
  box.focus();
  box.setSelectionRange(start, start + (lines[line - 1] ?? "").length);
  box.scrollTop = box.scrollHeight * (line - 4) / lines.length;
}

const check = whileTyping($("editor-outcome"), async () => isEdited() ? post("check-bench", {text: box.value}) : null, showCheck);

box.oninput = edited;
$("discard").onclick = () => loadText(true);
$("save-bench").onclick = async () => {
  $("save-bench").disabled = true;
  try {
    toast((await post("save-bench", {text: box.value, based_on: basedOn})).said, "notice");
    await loadText(true);
  } catch (refusal) {
    $("save-bench").disabled = false;
    showCheck(null, refusal.message);
  }
};
addEventListener("beforeunload", event => isEdited() && event.preventDefault());
