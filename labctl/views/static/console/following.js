// Keeping an element up to date with a run or a campaign, for as long as it is in sight.

import {fill, pause} from "../dom.js";
import {Progress} from "../progress.js";
import {withLinks} from "./advice.js";
import {get} from "./api.js";

export const addressOf = folder => `#/runs/${folder.split("/").map(encodeURIComponent).join("/")}`;

export class Following {
  constructor(element, heard = () => {}) {
    Object.assign(this, {element, heard, key: null});
  }

  /** `query` names a job or a folder, or is null for none. Once `isOver`, it is asked for only once more. */
  follow(query, isOver) {
    const key = JSON.stringify(query);
    if (key !== this.key) {
      fill(this.element);
      const linkTo = report => addressOf(`${query.folder}/${report}`.replace(/\/report\.html$/, ""));
      this.progress = query && new Progress(this.element, linkTo, withLinks);
    } else if (isOver === this.isOver) return;
    Object.assign(this, {key, isOver});
    this.run(query, this.turn = Symbol());
  }

  async run(query, turn) {
    while (query && turn === this.turn) {
      if (this.element.parentElement.checkVisibility() && !document.hidden) {
        const state = await get("progress.json", query).catch(() => null);
        if (turn !== this.turn) return;
        if (state) {
          this.progress.show(state);
          this.heard(state);
        }
        if (this.isOver) return;
      }
      await pause(0.5);
    }
  }
}
