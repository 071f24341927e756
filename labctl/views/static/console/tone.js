// A tone that follows the rate, for someone whose eyes are on a mirror.

import {$} from "../dom.js";
import {lab, onState} from "./state.js";

let voice = null;

$("tone").onchange = () => {
  voice?.context.close();
  lab.isListenedTo = $("tone").checked;
  voice = $("tone").checked ? new OscillatorNode(new AudioContext()) : null;
  voice?.connect(new GainNode(voice.context, {gain: 0.15})).connect(voice.context.destination);
  voice?.start();
};

onState(({rates}) => {
  // Two octaves from nothing to the peak. One gate may exceed the peak, but must not shriek.
  if (voice) voice.frequency.value = rates ? 220 * 4 ** Math.min(rates.pairs["A-B"] / (rates.peak || 1), 1.2) : 0;
});
