// Making and filling elements. Text only ever goes in as text, so that no note or name can become markup.

export const $ = id => document.getElementById(id);

/** h("a.quiet", {href}, "text", child) makes an element. The attributes may be left out. */
export function h(tagAndClasses, ...content) {
  const [tag, ...classes] = tagAndClasses.split(".");
  const element = document.createElement(tag);
  if (classes.length) element.className = classes.join(" ");
  if (content[0]?.constructor === Object) Object.assign(element, content.shift());
  return fill(element, content);
}

/** Replace an element's children. Lists are spread, and null, false and "" are left out. */
export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter(child => child || child === 0));
  return element;
}

/** Show a text in an element, or hide the element if there is none. */
export function tell(element, text) {
  if (element.textContent !== (text ?? "")) element.textContent = text ?? "";
  element.hidden = !text;
}

/** Fill an element anew only if its data has changed, since that would lose a click or a selection in it. */
export function refill(element, data, make) {
  const key = JSON.stringify(data);
  if (element.filledFrom === key) return;
  element.filledFrom = key;
  fill(element, make(data));
}

export function table(headings, rows) {
  const body = rows.map(cells => h("tr", cells.map(cell => h("td", cell))));
  return h("table", headings && h("tr", headings.map(heading => h("th", heading))), body);
}

/** Give a select its options, each a text or a [value, text]. It keeps the chosen one if it can. */
export function offer(select, options, chosen = select.value) {
  const pairs = options.map(option => Array.isArray(option) ? option.map(String) : [String(option), String(option)]);
  fill(select, pairs.map(([value, text]) => h("option", {value}, text)));
  if (pairs.some(([value]) => value === String(chosen))) select.value = chosen;
  return select;
}

export const pause = seconds => new Promise(resolve => setTimeout(resolve, 1000 * seconds));
