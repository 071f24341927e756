// What the console tells the user and asks of them, in whichever view they are.

import {$, h} from "../dom.js";
import {withLinks} from "./advice.js";
import {post} from "./api.js";
import {lab, onState} from "./state.js";

const STYLES = {notice: "good", warning: "caution", error: "warning"};
const SHOWN_S = {notice: 6, warning: 9, error: 30};
const MOST_TOASTS = 3;
let heard = null, asked = null, settle = null;

export const paragraph = (style, text) => h(`p.${style}`, withLinks(text));

export function toast(text, level = "error") {
  [...$("toasts").children].find(each => each.firstChild.textContent === text)?.remove();
  const close = h("button.plain", {ariaLabel: "Close", onclick: () => element.remove()}, "×");
  const element = h(`p.${STYLES[level]}`, h("span", withLinks(text)), close);
  $("toasts").append(element);
  if ($("toasts").children.length > MOST_TOASTS) $("toasts").firstChild.remove();
  setTimeout(() => element.remove(), 1000 * SHOWN_S[level]);
}

/** Send a command, put any question that it raises, and show what it has to say. Tell whether it was taken. */
export async function command(name, fields = {}) {
  try {
    const reply = await post(name, {...fields, seen: lab.now.version});  // By this, a later Stop overtakes it.
    if (reply?.question) {
      const agreed = [...fields.agreed ?? [], ...reply.agreed];
      return await agrees(reply.question, reply.button) && command(name, {...fields, agreed});
    }
    if (reply?.said) toast(reply.said, "notice");
    return true;
  } catch (refusal) {
    toast(refusal.message);
    return false;
  }
}

/** Ask a question of the page's own. A browser's dialog would swallow Esc, and cover Stop. */
export function agrees(text, button) {
  if (asked !== null) return Promise.resolve(false);  // The bench's own question comes first.
  settle?.(false);
  return new Promise(resolve => {
    settle = answer => {
      settle = null;
      $("question").hidden = true;
      resolve(answer);
    };
    pose(text, button, () => settle(true), () => settle(false));
  });
}

function pose(text, button, yes, no) {
  $("question-text").textContent = text;
  Object.assign($("question-yes"), {textContent: button, onclick: yes});
  $("question-no").onclick = no;
  $("question").hidden = false;
  // A second Enter, meant for a form, must not agree to a homing. Someone who turns plates by hand wants just that key.
  $(button === "Done" ? "question-yes" : "question-no").focus();
}

function showQuestion(question) {
  if ((question?.number ?? null) === asked) return;
  settle?.(false);
  asked = question?.number ?? null;
  $("question").hidden = true;
  const reply = name => () => command(name, {number: question.number});
  if (question) pose(question.text, question.button, reply("answer"), reply("decline"));
}

onState(state => {
  showQuestion(state.question);
  for (const message of state.log) {
    if (heard !== null && message.version > heard && message.level !== "info") toast(message.text, message.level);
  }
  heard = state.version;
});

addEventListener("stopped", () => settle?.(false));
