// The buttons that pause, continue and end a campaign.

import {h} from "../dom.js";
import {agrees, command} from "./messages.js";

export function steeringButtons(folder, isPaused, canPause = true) {
  const steer = request => command("steer-night", {folder, request});
  const end = async () => await agrees(`End ${folder}? Its points are kept, and it can be resumed.`, "End it") && steer("stop");
  return [
    isPaused && h("a.button", {href: "#/align"}, "Align"),
    isPaused && h("button.primary", {onclick: () => steer("continue")}, "Continue"),
    !isPaused && canPause && h("button", {onclick: () => steer("pause"), title: "After the present point"}, "Pause to align"),
    h("button", {onclick: end}, "End"),
  ];
}
