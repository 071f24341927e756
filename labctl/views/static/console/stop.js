// Stop and Esc. This imports nothing, and waits behind no other request.

const button = document.getElementById("stop");
let hasSeenPress = false;

function stop() {
  fetch("stop", {method: "POST", headers: {"Content-Type": "application/json"}, body: "{}", priority: "high"})
    .then(answer => answer.ok, () => false)
    .then(hasArrived => { document.getElementById("unstopped").hidden = hasArrived; });
  button.classList.add("pressed");
  setTimeout(() => button.classList.remove("pressed"), 200);
  dispatchEvent(new Event("stopped"));
}

// A button acts when it is let go, and the pointer may have slipped off by then.
button.addEventListener("pointerdown", stop);
button.addEventListener("click", event => event.detail === 0 && stop());

addEventListener("keydown", event => {
  if (event.key !== "Escape") return;
  hasSeenPress = true;
  if (!event.repeat) stop();
}, true);

// An open list of choices swallows the key's press, but not its release.
addEventListener("keyup", event => {
  if (event.key !== "Escape") return;
  if (!hasSeenPress) stop();
  hasSeenPress = false;
}, true);
