// The page of one stored run, campaign or count file: its report, its notes and its exports.

import {$, fill, h} from "../dom.js";
import {kindAndName, localTime} from "../format.js";
import {withLinks} from "./advice.js";
import {download, get} from "./api.js";
import {propose} from "./editor.js";
import {Following, addressOf} from "./following.js";
import {command, paragraph} from "./messages.js";
import {steeringButtons} from "./steering.js";

let shown = null, status = null;

// A run that was under way has its report once it has ended.
const following = new Following($("stored-progress"), state => {
  if (status !== null && status !== state.status) showStored(shown);
  status = state.status;
});

export async function showStored(folder) {
  if (folder !== shown) {
    [shown, status] = [folder, null];
    following.follow(null);
    for (const id of ["stored-title", "stored-about", "stored-actions", "stored-notes", "exports", "export-refusal"]) fill($(id));
    fill($("report"), h("p.quiet", "Loading…"));
  }
  if (!folder) return;
  try {
    const stored = await get("stored.json", {folder});
    if (folder !== shown) return;
    showAbout(stored);
    const {page} = await get("report.json", {folder});
    if (folder === shown) fill($("report"), page ? bodyOf(page, folder) : h("p.quiet", "It has no report yet."));
  } catch (refusal) {
    if (folder === shown) fill($("report"), paragraph("warning", refusal.message));
  }
}

function showAbout(stored) {
  const {folder} = stored, isUnfinished = ["running", "stopped"].includes(stored.status);
  $("stored-title").textContent = folder;
  const about = [kindAndName(stored), stored.origin, stored.status, stored.date && localTime(stored.date)];
  fill($("stored-about"), about.filter(Boolean).join(" · "), stored.owner && [" · in ", h("a", {href: addressOf(stored.owner)}, stored.owner)]);
  $("stored-notes").textContent = stored.note || "None yet.";
  const resume = async () => {
    if (await command("resume", {folder})) location.hash = stored.kind === "campaign" ? "#/night" : "#/measure";
  };
  fill(
    $("stored-actions"),
    stored.can_resume && h("button.primary", {onclick: resume}, "Resume"),
    stored.kind === "campaign" && stored.status === "running" && steeringButtons(folder, status === "paused"),
    stored.corrected && h("button.primary", {onclick: () => propose(stored.corrected)}, "Review the mended bench file"),
  );
  fill($("exports"), Object.entries(stored.exports).map(([kind, title]) => exportButton(folder, kind, title)));
  $("stored-progress").hidden = !isUnfinished;
  following.follow(isUnfinished ? {folder} : null, stored.status !== "running");
}

function exportButton(folder, kind, title) {
  const button = h("button", title);
  button.onclick = async () => {
    button.disabled = true;
    fill($("export-refusal"));
    await download("export", {folder, kind}).catch(refusal => fill($("export-refusal"), paragraph("warning", refusal.message)));
    button.disabled = false;
  };
  return button;
}

/** Take only what a report is made of. Its file may have come from anywhere, and this page moves motors. */
function bodyOf(page, folder) {
  const TAGS = /^(h[1-4]|p|div|span|a|img|b|strong|em|i|code|pre|br|su[bp]|small|[ou]l|li|table|t(head|body|[rhd])|details|summary|footer)$/;
  const copy = node => {
    if (node.nodeType === Node.TEXT_NODE) {
      const text = node.data.replace(/^\s*\n\s*|\s*\n\s*$/g, " ");
      return node.parentElement.matches(".good, .warning") ? withLinks(text) : text;  // The rest holds users' own words.
    }
    if (!TAGS.test(node.localName)) return null;
    const element = h(node.localName, [...node.childNodes].map(copy));
    for (const name of ["class", "colspan", "rowspan", "alt", "src", "open"]) {
      if (node.hasAttribute(name)) element.setAttribute(name, node.getAttribute(name));
    }
    const inner = node.getAttribute("href")?.match(/^([\w/-]+)\/report\.html$/);
    if (inner) element.href = addressOf(`${folder}/${inner[1]}`);
    return element;
  };
  return [...new DOMParser().parseFromString(page, "text/html").body.childNodes].map(copy);
}

$("add-note").onsubmit = async event => {
  event.preventDefault();
  if (!await command("note", {folder: shown, text: $("add-note").elements.text.value})) return;
  $("add-note").reset();
  showStored(shown);
};
