// Forms that are made from the server's description of some options.

import {h, offer} from "../dom.js";

let lists = 0;

export function makeField(field, values, showsHelp = true) {
  const {name, label, help} = field, given = values[name], about = showsHelp && help && h("small", help);
  if (field.is_tick) {
    const box = h("input", {name, type: "checkbox", checked: given === true || given === "true"});
    return h("label.tick", {title: help}, box, ` ${label} `, about);
  }
  if (field.choices) {
    const select = offer(h("select", {name}), field.choices.map(choice => [choice, choice || "default"]), given ?? field.default);
    return h("label", {title: help}, label, select, about);
  }
  const start = name === "sequence" && field.is_required ? "standard" : "";
  const input = h("input", {name, value: given ?? start, placeholder: field.default || (field.is_required ? "needed" : "")});
  const examples = field.examples.length > 0 && h("datalist", {id: `examples-${++lists}`}, field.examples.map(value => h("option", {value})));
  if (examples) input.setAttribute("list", examples.id);
  return h("label", {title: help}, label, input, examples, about);
}

export function valuesIn(element) {
  const valueOf = control => control.type === "checkbox" ? control.checked || "" : control.value;
  return Object.fromEntries([...element.querySelectorAll("[name]")].map(control => [control.name, valueOf(control)]));
}

export function setValues(element, values) {
  for (const control of element.querySelectorAll("[name]")) {
    if (control.type === "checkbox") control.checked = Boolean(values[control.name]);
    else control.value = values[control.name] ?? "";
  }
}
