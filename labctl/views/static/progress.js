// A run or a campaign as it builds up, and its answer at the end. The monitor and the console both show this.

import {fill, h, refill, table} from "./dom.js";
import {capital, dayAndTime} from "./format.js";
import {matrixTables} from "./matrix.js";
import {drawCurves} from "./plots.js";

export class Progress {
  /** `linkTo` gives the address of a report that lies inside a campaign, and `worded` may put links into a remark. */
  constructor(element, linkTo = report => report, worded = text => text) {
    Object.assign(this, {linkTo, worded});
    this.parts = Object.fromEntries(["answer", "status", "matrix", "runs", "events"].map(name => [name, h(`div.${name}`)]));
    this.plot = h("div.plot", {hidden: true});
    const {answer, status, matrix, runs, events} = this.parts;
    this.history = h("details", h("summary", "Events"), events);
    element.classList.add("progress");
    fill(element, answer, status, matrix, this.plot, runs, this.history);
  }

  show(state) {
    const {answer, status, matrix, runs, events} = this.parts;
    const isOver = state.unit === "runs" && state.status === "finished";  // The last run is then of no special interest.
    refill(answer, [state.remarks, state.figures], () => showAnswer(state, this.worded));
    fill(status, showStatus(state));
    refill(matrix, state.has_matrix && !isOver && state.matrix, showMatrix);
    refill(runs, state.runs, rows => rows.length > 0 && this.showRuns(rows));
    refill(events, state.events, showEvents);
    this.history.hidden = !state.events.length;

    const curves = state.routine?.curves.length ? state.routine : state.counted;
    this.plot.hidden = isOver || !curves?.curves.length;
    if (!this.plot.hidden && this.plotted !== JSON.stringify(curves)) {
      this.plotted = JSON.stringify(curves);
      drawCurves(this.plot, curves);
    }
  }

  showRuns(runs) {
    const rows = runs.toReversed().map(run => [
      run.report ? h("a", {href: this.linkTo(run.report)}, run.number + 1) : run.number + 1,
      run.state,
      run.sequence,
      run.fidelity == null ? run.finding : run.fidelity.toFixed(4) + (run.error ? ` ± ${run.error.toFixed(4)}` : ""),
      h("span.bad", run.status !== "done" ? run.status : run.passed === false ? "fit test failed" : run.doubt && "in doubt after a check"),
    ]);
    return h("div.scroll", table(["Run", "State", "Sequence", "Fidelity or result", ""], rows));
  }
}

function showAnswer({remarks, figures}, worded) {
  const tiles = Object.entries(figures).map(([title, text]) => h("div", h("span", title), h("b", text)));
  const [finding, ...warnings] = remarks.map(remark => h(remark.is_bad ? "p.warning" : "p.notice", worded(remark.text)));
  return [finding, tiles.length > 0 && h("div.tiles", tiles), warnings];
}

function showStatus(state) {
  const run = state.current, isCampaign = state.unit === "runs";
  const counted = state.total ? `${state.done} of ${state.total} ${state.unit}.` : "";
  if (state.status === "finished") return h("p.quiet", `${state.remarks.length ? "Finished" : "The counting is over"}. ${counted}`);
  if (state.status === "died") {
    const last = `Its last record is from ${dayAndTime(state.last_at)}.`;
    return h("p.caution.died", `It was stopped or has died. ${counted} ${last} Its points are saved, and it can be resumed.`);
  }
  const isUpkeep = ["calibration", "check"].includes(run?.name);
  const part = isCampaign && run && !isUpkeep && run.done < run.total ? run.done / run.total : 0;
  const ending = state.finishes_at ? `Expected to finish ${dayAndTime(state.finishes_at)}.` : "";
  const current = isCampaign && run ? `${run.name} ${run.state ?? ""}${run.total ? `, ${run.done} of ${run.total} points` : ""}. ` : "";
  return [
    h(state.status === "running" ? "p" : "p.caution", h("b", `${capital(state.status)}. `), `${counted} ${ending}`),
    state.total > 0 && h("progress", {value: (state.done + part) / state.total}),
    run && h("p.quiet", current, run.latest && `Latest: ${run.latest}.`),
  ];
}

function showMatrix(matrix) {
  if (!matrix) return null;
  const about = matrix.parameters < 16
    ? `${matrix.parameters} of its 16 parameters are measured. The scale is provisional, and a dot marks what is still open.`
    : `A fit to the points so far, without error bars.${matrix.fidelity == null ? "" : ` Fidelity ${matrix.fidelity.toFixed(4)}.`}`;
  return [matrixTables(matrix.rho, matrix.known), !matrix.is_final && h("p.quiet", about)];
}

function showEvents(events) {
  return table(null, events.toReversed().map(event => [dayAndTime(event.at), event.text]));
}
