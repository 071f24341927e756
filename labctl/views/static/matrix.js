// A density matrix as two shaded tables.

import {h} from "./dom.js";

const BASES = {2: ["H", "V"], 4: ["HH", "HV", "VH", "VV"]};

/** Both arguments have a `real` and an `imag` part. An element that is not `known` yet is a dot. */
export function matrixTables(rho, known = null) {
  const basis = BASES[rho.real.length];
  const tables = [["real", "Re ρ"], ["imag", "Im ρ"]].map(([part, title]) => h(
    "table",
    h("tr", [title, ...basis].map(name => h("th", name))),
    rho[part].map((values, row) => h(
      "tr",
      h("th", basis[row]),
      values.map((value, column) => !known || known[part][row][column] ? cell(value) : h("td", "·")),
    )),
  ));
  return h("div.matrices", tables);
}

function cell(value) {
  const element = h(value > 0 ? "td.positive" : "td.negative", value.toFixed(2).replace("-0.00", "0.00").replace("-", "−"));
  element.style.setProperty("--weight", `${100 * Math.min(Math.abs(value), 0.6) + 2}%`);
  return element;
}
