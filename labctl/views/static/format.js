// Numbers and times as people read them.

export function whole(number) {
  return number == null ? "–" : Math.round(number).toLocaleString("en").replaceAll(",", "\u202f");
}

export function duration(seconds) {
  if (seconds >= 3600) return `${Math.floor(seconds / 3600)} h ${Math.floor(seconds % 3600 / 60)} min`;
  return seconds >= 90 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds)} s`;
}

export function dayAndTime(moment) {
  return new Date(moment).toLocaleString("en-GB", {weekday: "short", hour: "2-digit", minute: "2-digit"});
}

/** Write a moment in local time as 2027-03-27 22:30:00, which sorts, can be searched, and suits Plotly. */
export function localTime(moment) {
  const date = new Date(moment);
  return new Date(date - 60000 * date.getTimezoneOffset()).toISOString().slice(0, 19).replace("T", " ");
}

export const shortened = (text, most) => text.length > most ? `${text.slice(0, most - 1)}…` : text;
export const capital = text => text.charAt(0).toUpperCase() + text.slice(1);

const TITLES = {scan: "Tomography", chsh: "Bell test", file: "Count file"};
export const titleOf = kind => TITLES[kind] ?? capital(kind);
export const kindAndName = ({kind, name}) => name === kind ? titleOf(kind) : `${titleOf(kind)} ${name}`;
