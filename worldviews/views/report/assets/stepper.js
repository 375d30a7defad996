// Plays the frames that were captured from the four kernels. It computes nothing about the model.

const byId = id => document.getElementById(id);

class Stepper {
  constructor(data, network) {
    Object.assign(this, { data, network, reel: data.reels[0], at: 0, timer: null });
    this.columns = [...document.querySelectorAll(".column")];
    this.moves = {
      first: () => 0,
      "previous-instant": () => this.endOfInstantBefore(),
      previous: () => this.at - 1,
      next: () => this.at + 1,
      "next-instant": () => this.endOfInstant(Math.min(this.at + 1, this.last)),
      last: () => this.last,
    };
    this.listen();
    this.load(0, 0);
  }

  get last() { return this.reel.clock.length - 1; }

  instant(at) { return this.reel.clock[at]?.[0]; }

  endOfInstant(at) {
    while (this.instant(at + 1) === this.instant(at)) at++;
    return at;
  }

  endOfInstantBefore() {
    let at = this.at;
    while (at > 0 && this.instant(at) === this.instant(this.at)) at--;
    return at;
  }

  listen() {
    for (const id of Object.keys(this.moves)) byId(id).onclick = () => this.move(id);
    byId("play").onclick = () => this.play(!this.timer);
    byId("speed").onchange = () => this.play(Boolean(this.timer));
    byId("slider").oninput = event => { this.play(false); this.go(Number(event.target.value)); };
    byId("viewed").onchange = () => this.render();
    byId("back").onclick = () => this.load(0, 0);
    for (const button of document.querySelectorAll("[data-jump]")) button.onclick = () => this.jump(button.dataset.jump);
    document.addEventListener("keydown", event => this.press(event));
  }

  press(event) {
    if (event.ctrlKey || event.metaKey || event.altKey || event.target.matches("select, .diagram")) return;
    const inside = byId("stepper").contains(event.target), key = event.key.toLowerCase();
    const move = {
      arrowleft: event.shiftKey ? "previous-instant" : "previous",
      arrowright: event.shiftKey ? "next-instant" : "next",
      // Elsewhere on the page these two scroll, as they always do.
      home: inside && "first",
      end: inside && "last",
    }[key];
    if (move) this.move(move);
    else if (key === "p") this.play(!this.timer);
    else if (key === "d" && this.data.marks.difference) this.jump("difference");
    else return;
    event.preventDefault();
  }

  move(name) {
    this.play(false);
    this.go(this.moves[name]());
  }

  play(on) {
    clearInterval(this.timer);
    this.timer = null;
    if (on && this.at === this.last) this.go(0);
    if (on) {
      this.timer = setInterval(() => {
        this.go(this.at + 1);
        if (this.at === this.last) this.play(false);
      }, 1000 / byId("speed").value);
    }
    byId("play").textContent = on ? "Pause" : "Play";
  }

  jump(mark) {
    this.load(...this.data.marks[mark]);
    byId("stepper").scrollIntoView();
  }

  // Each part of a column is as tall as it will ever need to be, so that nothing jumps about between steps.
  load(reel, at) {
    this.play(false);
    this.reel = this.data.reels[reel];
    const frames = this.reel.columns.flatMap(column => column.frames);
    const most = measure => frames.reduce((longest, frame) => Math.max(longest, measure(frame)), 1);
    const rows = { records: most(f => f[2].length), work: most(f => f[3].length + f[4].length), pending: most(f => f[5].length) };
    const lead = most(frame => Math.max(...frame[5].map(line => this.data.pool[line][1].length)));
    byId("columns").style.setProperty("--lead", `${lead - 0.4}ch`);
    for (const [part, count] of Object.entries(rows)) {
      for (const column of this.columns) column.querySelector(`.${part}`).style.setProperty("--rows", count);
    }
    byId("slider").max = this.last;
    byId("back").hidden = reel === 0;
    this.go(at);
  }

  go(at) {
    this.at = Math.max(0, Math.min(at, this.last));
    this.render();
  }

  render() {
    const { reel, at } = this, [instant, ordinal] = reel.clock[at];
    const steps = reel.clock[this.endOfInstant(at)][1];
    const place = reel === this.data.reels[0] ? `step ${at} of ${this.last}` : "an excerpt outside the window";
    byId("time").textContent = reel.times[instant];
    byId("position").textContent = ordinal ? `${place} · ${ordinal} of ${steps} this instant` : `${place} · before any step`;
    byId("slider").value = at;
    byId("slider").setAttribute("aria-valuetext", `step ${at}, time ${reel.times[instant]}`);
    for (const [id, target] of Object.entries(this.moves)) {
      byId(id).setAttribute("aria-disabled", Math.max(0, Math.min(target(), this.last)) === at);
    }
    reel.columns.forEach((column, n) => this.renderColumn(n, column, ordinal));
    this.explain();
  }

  renderColumn(n, { frames, shown }, ordinal) {
    const { pool } = this.data, element = this.columns[n], still = shown[this.at] < 0;
    const frame = frames[still ? ~shown[this.at] : shown[this.at]];
    if (!frame) return;
    const [phases, touched, ...lists] = frame;
    const [records, work, closing, pending, state] = lists.map(list => list.map(index => pool[index]));
    const nothing = [["faint", "", ordinal ? "no step here in this kernel" : "no step yet", ""]];
    fill(element.querySelector(".records"), still || !ordinal ? nothing : records);
    fill(element.querySelector(".work"), still ? [] : [...work, ...closing.map(([look, ...rest]) => [`${look} closing`, ...rest])]);
    fill(element.querySelector(".pending"), pending.length ? pending.flatMap(([look, ...rest]) =>
      !still ? [[look, ...rest]] : look === "cancelled" ? [] : [[look.replace("new", ""), ...rest]]) : [["faint", "", "none", ""]]);
    for (const phase of element.querySelectorAll(".phases b")) {
      phase.classList.toggle("on", !still && phases.includes(phase.textContent));
    }
    if (n !== Number(byId("viewed").value)) return;
    if (!this.network) {
      byId("crews").textContent = state.map(([name, value]) => `${name} = ${value}`).join(" · ");
      return;
    }
    this.network.show(state, still ? [] : touched);
    const { crews, pools, stocks } = this.data.network, counts = state[1];
    const parts = [
      ...crews.map(([name, size], n) => `${name}: ${counts[n]} of ${size} free`).slice(0, 8),
      ...pools.map(([name, size], n) => `${name}: ${size - counts[crews.length + n]} of ${size} held`).slice(0, 8),
      ...stocks.map((name, n) => `${name}: ${counts[crews.length + pools.length + n]} in stock`).slice(0, 8),
    ];
    byId("crews").textContent = parts.join(" · ");
  }

  // The explanation stays up for the whole instant that it is about.
  explain() {
    const lines = [...document.querySelectorAll("[data-mark]")];
    for (const line of lines) {
      const [reel, at] = this.data.marks[line.dataset.mark];
      line.hidden = this.data.reels[reel] !== this.reel || this.instant(at) !== this.instant(this.at);
    }
    if (lines.length) byId("explanation").hidden = lines.every(line => line.hidden);
  }
}

function fill(list, lines) {
  list.replaceChildren(...lines.map(([look, ...texts]) => {
    const item = Object.assign(document.createElement("li"), { className: look, title: texts.join("  ").trim() });
    ["lead", "text", "tail"].forEach((className, n) =>
      item.append(Object.assign(document.createElement("span"), { className, textContent: texts[n] })));
    return item;
  }));
}
