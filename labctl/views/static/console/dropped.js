// Analysing a count file that is dropped on the page, or chosen.

import {$, fill, h} from "../dom.js";
import {post} from "./api.js";
import {addressOf} from "./following.js";
import {makeField, valuesIn} from "./forms.js";
import {paragraph, toast} from "./messages.js";
import {lab} from "./state.js";

const ADVICE = "Name a target for a fidelity. Check Right circular, Window ns, Averaged and Bell ratio: they change the result, "
  + "and labctl cannot tell from the counts whether they are right. The other fields are needed only if the file is refused.";
let file = null;

function take(chosen) {
  if (!chosen) return;
  file = chosen;
  location.hash = "#/runs";
  $("dropped").hidden = false;
  $("dropped-name").textContent = file.name;
  fill($("dropped-outcome"), h("p.quiet", ADVICE));
  const values = {target: valuesIn($("dropped-fields")).target};
  fill($("dropped-fields"), lab.bench.import_fields.map(field => makeField(field, values)));
  $("dropped").querySelector("input").focus();
}

function inBase64(chosen) {
  return new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve(reader.result.split(",")[1] ?? "");
    reader.onerror = () => reject(new Error(`${chosen.name} cannot be read. If it has changed, choose it again.`));
    reader.readAsDataURL(chosen);
  });
}

$("dropped").onsubmit = async event => {
  event.preventDefault();
  $("dropped").inert = true;
  fill($("dropped-outcome"), h("p.quiet", "Analysing…"));
  try {
    const most = lab.bench.most_upload_bytes;
    if (file.size > most) throw new Error(`${file.name} is larger than the limit of ${most / 1e6} MB.`);
    const {folders} = await post("import", {...valuesIn($("dropped-fields")), name: file.name, content: await inBase64(file)});
    $("dropped").hidden = true;
    if (folders.length > 1) toast(`It held ${folders.length} states, which are now ${folders.join(", ")}.`, "notice");
    location.hash = addressOf(folders[0]);
  } catch (refusal) {
    fill($("dropped-outcome"), paragraph("warning", refusal.message));
  } finally {
    $("dropped").inert = false;
  }
};
$("dropped").onreset = () => { $("dropped").hidden = true; };
$("choose-file").onclick = () => $("count-file").click();
$("count-file").onchange = () => {
  take($("count-file").files[0]);
  $("count-file").value = "";
};

// In any view. The browser would otherwise leave the page to show the file, and Stop would go with it.
for (const name of ["dragover", "dragleave", "drop"]) {
  addEventListener(name, event => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    document.body.classList.toggle("dropping", name === "dragover");
    if (name === "drop") take(event.dataTransfer.files[0]);
  });
}
