// What the page remembers from one visit to the next. The browser keeps it.

export function recall(name, otherwise) {
  try {
    return JSON.parse(localStorage.getItem(`labctl 1 ${name}`)) ?? otherwise;
  } catch {
    return otherwise;
  }
}

export function remember(name, value) {
  try {
    localStorage.setItem(`labctl 1 ${name}`, JSON.stringify(value));
  } catch {
    // A browser may be set to keep nothing.
  }
}

/** Have a select or a tick box keep its value, and call `changed` when the user changes that. */
export function remembering(control, changed, otherwise = null) {
  const key = control.type === "checkbox" ? "checked" : "value", stored = recall(control.id, otherwise);
  if (stored !== null && (!control.options || [...control.options].some(option => option.value === stored))) control[key] = stored;
  control.onchange = () => {
    remember(control.id, control[key]);
    changed();
    control.blur();  // The arrow keys are for jogging.
  };
}
