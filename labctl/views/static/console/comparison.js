// Two runs side by side.

import {$, fill, h, table} from "../dom.js";
import {localTime} from "../format.js";
import {matrixTables} from "../matrix.js";
import {drawCurves} from "../plots.js";
import {get} from "./api.js";
import {addressOf} from "./following.js";
import {paragraph} from "./messages.js";

export async function showComparison(first, second) {
  const back = h("a", {href: "#/runs"}, "← All runs"), address = location.hash;
  fill($("comparison"), back, h("p.quiet", "Comparing…"));
  const {finding, sides, refusal} = await get("compare.json", {first, second}).catch(error => ({refusal: error.message}));
  if (address !== location.hash) return;
  if (refusal) return fill($("comparison"), back, paragraph("warning", refusal));

  const hasCurves = sides.every(side => side.curves?.length && side.x_label === sides[0].x_label && side.y_label === sides[0].y_label);
  const plot = hasCurves && h("div.plot");
  const headings = ["", ...sides.map(side => h("a", {href: addressOf(side.folder)}, side.folder))];
  fill($("comparison"), back, paragraph("notice", finding), h("div.scroll", table(headings, rowsOf(sides))), plot, h("div.sides", sides.map(showSide)));
  if (!hasCurves) return;
  const curves = sides.flatMap(side => side.curves.map(curve => ({...curve, name: `${side.folder}: ${curve.name}`})));
  drawCurves(plot, {...sides[0], curves});
}

function rowsOf(sides) {
  const row = (title, valueOf) => [h("b", title), ...sides.map(side => valueOf(side) ?? "–")];
  const namesIn = key => [...new Set(sides.flatMap(side => Object.keys(side[key] ?? {})))];
  const stood = (side, axis) => side.conditions?.[axis]?.toFixed(3);
  const moved = namesIn("conditions").filter(axis => stood(sides[0], axis) !== stood(sides[1], axis));
  return [
    row("Date", side => side.date && localTime(side.date)),
    row("Kind", side => `${[...new Set([side.kind, side.name])].join(" ")}, ${side.origin}`),
    row("Result", side => side.figure),
    row("Note", side => side.note || null),
    row("Target", side => side.target),
    ...namesIn("figures").map(title => row(title, side => side.figures[title])),
    ...moved.map(axis => row(`${axis} stood at`, side => stood(side, axis))),
  ];
}

function showSide(side) {
  if (!side.rho && !side.warnings.length) return null;
  return h("div", h("h3", side.folder), side.rho && matrixTables(side.rho), side.warnings.map(text => paragraph("warning", text)));
}
