// The stepper, which shows the kernels side by side in columns, one step of the simulation at a time. It only
// plays what stepper.py recorded, and computes nothing about the model. Begin at the class `Stepper`.
//
// An instant is all the steps at one time. A position is a place on the slider, and stands for one step. A
// frame is what one column shows after a step. The data has these keys:
//   segments  Stretches of the run. The first is the window of time that the user asked for. Any others are
//             excerpts, at places outside that window where the kernels differ. Each segment has:
//     times     the text of each instant's time;
//     clock     for each position, [the index of its instant, the number of its step within that instant].
//               Steps count from 1, and 0 stands for the state before any step;
//     columns   for each kernel, its `frames`, and for each position the index of the frame that is `shown`.
//               Where only other kernels step, the column stays at its last frame. If that has the index n,
//               `shown` has -1 - n.
//   pool      The values that frames share: every line of text and every state, once. A frame has their indices.
//   marks     The places that buttons jump to, by name, each as [the index of a segment, a position].

const COLUMN_PARTS = ["records", "work", "pending"];  // the three lists in a column, from top to bottom
const MOST_AMOUNTS = 8;  // At most this many crews are listed, and as many pools and stocks.

function byId(id) {
  return document.getElementById(id);
}

// A line of a column. `look` is its CSS class, and the other three are its texts from left to right.
function newLine(look, lead, text, tail = "") {
  return { look, lead, text, tail };
}

// A frame arrives as a list of these fields:
//   phases    the letters to light up, of the three-phase kernel's A, B and C;
//   touched   the stations to highlight;
//   records   lines for what the step wrote;
//   work      lines for what the kernel did before the step;
//   closing   lines for what it did after the step, which are shown at the end of the same list;
//   pending   lines for what it holds for later, such as its event list, with any time as the `lead`;
//   state     what is shown above the columns.
function decodeFrame([phases, touched, records, work, closing, pending, state], pool) {
  const lines = indices => indices.map(index => newLine(...pool[index]));
  const closingLines = lines(closing).map(line => ({ ...line, look: `${line.look} closing` }));
  return {
    phases,
    touched,
    records: lines(records),
    work: [...lines(work), ...closingLines],
    pending: lines(pending),
    state: state.map(index => pool[index]),
  };
}

function decodeSegment({ times, clock, columns }, pool) {
  return {
    times,
    clock: clock.map(([instant, step]) => ({ instant, step })),
    columns: columns.map(({ frames, shown }) => ({ frames: frames.map(frame => decodeFrame(frame, pool)), shown })),
  };
}

class Stepper {
  // `network` is the picture of the stations above the columns. It is null for a model written in Python.
  constructor(data, network) {
    this.segments = data.segments.map(segment => decodeSegment(segment, data.pool));
    this.marks = data.marks;
    this.network = network;
    this.columns = [...document.querySelectorAll(".column")];
    this.segment = this.segments[0];
    this.position = 0;
    this.timer = null;  // It is set only while the stepper is playing.
    // For the id of each button, the position that it goes to.
    this.targets = {
      first: () => 0,
      "previous-instant": () => this.endOfInstantBefore(),
      previous: () => this.position - 1,
      next: () => this.position + 1,
      "next-instant": () => this.endOfInstant(this.clampedToSlider(this.position + 1)),
      last: () => this.lastPosition,
    };
    this.listen();
    this.load(0, 0);
  }

  get lastPosition() {
    return this.segment.clock.length - 1;
  }

  get playing() {
    return this.timer !== null;
  }

  clampedToSlider(position) {
    return Math.max(0, Math.min(position, this.lastPosition));
  }

  instant(position) {
    return this.segment.clock[position].instant;
  }

  // The position of the last step in the same instant as `position`.
  endOfInstant(position) {
    while (position < this.lastPosition && this.instant(position + 1) === this.instant(position)) position++;
    return position;
  }

  endOfInstantBefore() {
    let position = this.position;
    while (position > 0 && this.instant(position) === this.instant(this.position)) position--;
    return position;
  }

  listen() {
    for (const id of Object.keys(this.targets)) byId(id).onclick = () => this.moveTo(this.targets[id]());
    for (const button of document.querySelectorAll("[data-jump]")) {
      button.onclick = () => this.jump(button.dataset.jump);
    }
    byId("play").onclick = () => this.togglePlaying();
    byId("speed").onchange = () => {
      if (this.playing) this.play();
    };
    byId("slider").oninput = event => this.moveTo(Number(event.target.value));
    byId("viewed").onchange = () => this.render();  // the choice of the kernel whose state is shown
    byId("back").onclick = () => this.load(0, 0);  // from an excerpt back to the window
    document.addEventListener("keydown", event => this.handleKey(event));
  }

  handleKey(event) {
    const isBrowserShortcut = event.ctrlKey || event.metaKey || event.altKey;
    const targetUsesKeys = event.target.matches("select, .diagram");  // A diagram scrolls with the arrows.
    if (isBrowserShortcut || targetUsesKeys) return;
    const key = event.key.toLowerCase();
    const button = buttonOfKey(key, event);
    if (button) this.moveTo(this.targets[button]());
    else if (key === "p") this.togglePlaying();
    else if (key === "d" && this.marks.difference) this.jump("difference");
    else return;
    event.preventDefault();
  }

  moveTo(position) {
    this.pause();
    this.show(position);
  }

  togglePlaying() {
    if (this.playing) this.pause();
    else this.play();
  }

  play() {
    this.pause();
    if (this.position === this.lastPosition) this.show(0);
    const stepsPerSecond = Number(byId("speed").value);
    this.timer = setInterval(() => {
      this.show(this.position + 1);
      if (this.position === this.lastPosition) this.pause();
    }, 1000 / stepsPerSecond);
    byId("play").textContent = "Pause";
  }

  pause() {
    clearInterval(this.timer);
    this.timer = null;
    byId("play").textContent = "Play";
  }

  jump(mark) {
    const [segmentIndex, position] = this.marks[mark];
    this.load(segmentIndex, position);
    byId("stepper").scrollIntoView();
  }

  load(segmentIndex, position) {
    this.segment = this.segments[segmentIndex];
    this.reserveRoom();
    byId("slider").max = this.lastPosition;
    byId("back").hidden = segmentIndex === 0;
    this.moveTo(position);
  }

  // Makes each part of the columns as large as it is likely to need, so that nothing jumps about between
  // steps. Long lines wrap, so the height is measured: each list is filled with the most lines that it will
  // ever have, and then with the most text.
  reserveRoom() {
    const allFrames = this.segment.columns.flatMap(column => column.frames);
    const longestLead = largest(allFrames.flatMap(frame => frame.pending).map(line => line.lead.length));
    // The unit `ch` is the width of a digit. A time's decimal point is about 0.4 of that narrower.
    byId("columns").style.setProperty("--lead", `${longestLead - 0.4}ch`);

    for (const list of document.querySelectorAll(".column ol")) list.style.minHeight = "";
    for (const sizeOf of [lines => lines.length, lettersIn]) {
      this.segment.columns.forEach(({ frames }, index) => {
        for (const part of COLUMN_PARTS) {
          const lists = frames.map(frame => frame[part]);
          const fullest = lists.reduce((best, lines) => (sizeOf(lines) > sizeOf(best) ? lines : best), []);
          fillList(this.columns[index].querySelector(`.${part}`), fullest);
        }
      });
      this.keepHeights();
    }
  }

  // Stops each list from ever shrinking below its present height. The upper two lists also take the height
  // that they have in the tallest column, so that the headings below them stay level across the page.
  keepHeights() {
    for (const part of COLUMN_PARTS) {
      const lists = this.columns.map(column => column.querySelector(`.${part}`));
      const heights = lists.map(list => parseFloat(getComputedStyle(list).height));
      lists.forEach((list, index) => {
        const height = part === "pending" ? heights[index] : largest(heights);
        list.style.minHeight = `${height}px`;
      });
    }
  }

  show(position) {
    this.position = this.clampedToSlider(position);
    this.render();
  }

  render() {
    this.renderControls();
    this.segment.columns.forEach(({ frames, shown }, index) => {
      const entry = shown[this.position];
      const standsStill = entry < 0;
      const frame = frames[standsStill ? -1 - entry : entry];
      if (!frame) return;  // the kernel failed before the window
      this.renderColumn(this.columns[index], standsStill ? withoutStep(frame) : frame);
      // The state above the columns is that of the one kernel that the reader has chosen.
      const isChosen = index === Number(byId("viewed").value);
      if (isChosen) this.renderState(frame.state, standsStill ? [] : frame.touched);
    });
    this.keepHeights();
    this.renderExplanation();
  }

  renderControls() {
    const { segment, position } = this;
    const { instant, step } = segment.clock[position];
    const time = segment.times[instant];
    const stepsInInstant = segment.clock[this.endOfInstant(position)].step;
    const inSegment = segment === this.segments[0] ? `step ${position} of ${this.lastPosition}` : "an excerpt outside the window";
    const inInstant = step === 0 ? "before any step" : `${step} of ${stepsInInstant} this instant`;
    byId("time").textContent = time;
    byId("position").textContent = `${inSegment} · ${inInstant}`;
    byId("slider").value = position;
    byId("slider").setAttribute("aria-valuetext", `step ${position}, time ${time}`);
    for (const [id, target] of Object.entries(this.targets)) {
      byId(id).setAttribute("aria-disabled", this.clampedToSlider(target()) === position);
    }
  }

  renderColumn(column, frame) {
    const beforeAnyStep = this.segment.clock[this.position].step === 0;
    const noRecords = beforeAnyStep ? "no step yet" : "no step here in this kernel";
    fillList(column.querySelector(".records"), frame.records, noRecords);
    fillList(column.querySelector(".work"), frame.work);
    fillList(column.querySelector(".pending"), frame.pending, "none");
    for (const phase of column.querySelectorAll(".phases b")) {
      phase.classList.toggle("on", frame.phases.includes(phase.textContent));
    }
  }

  // With a network, `state` is [jobs exited, free crew members and units, the state of each station...].
  // Without one, it has a [name, value] pair for each statistic.
  renderState(state, touched) {
    let amounts;
    if (this.network) {
      const [exited, free, ...stations] = state;
      this.network.show(exited, stations, touched);
      amounts = describeAmounts(this.network.spec, free);
    } else {
      amounts = state.map(([name, value]) => `${name} = ${value}`);
    }
    byId("amounts").textContent = amounts.join(" · ");
  }

  // Each text that explains a difference between the kernels names a mark, and shows during that mark's
  // instant.
  renderExplanation() {
    const marked = [...document.querySelectorAll("[data-mark]")];
    if (marked.length === 0) return;
    for (const element of marked) {
      const [segmentIndex, position] = this.marks[element.dataset.mark];
      const inSegment = this.segments[segmentIndex] === this.segment;
      element.hidden = !(inSegment && this.instant(position) === this.instant(this.position));
    }
    byId("explanation").hidden = marked.every(element => element.hidden);
  }
}

// The id of the button that a key stands for, or null.
function buttonOfKey(key, event) {
  if (key === "arrowleft") return event.shiftKey ? "previous-instant" : "previous";
  if (key === "arrowright") return event.shiftKey ? "next-instant" : "next";
  // Elsewhere on the page, Home and End scroll as they always do.
  if (byId("stepper").contains(event.target)) {
    if (key === "home") return "first";
    if (key === "end") return "last";
  }
  return null;
}

// The largest of any number of counts, and at least 1.
function largest(counts) {
  return counts.reduce((most, count) => Math.max(most, count), 1);
}

function lettersIn(lines) {
  return lines.reduce((sum, line) => sum + line.text.length + line.tail.length, 0);
}

// What a column shows while only the other kernels step: its pending lines, with none new or cancelled.
function withoutStep(frame) {
  const pending = frame.pending
    .filter(line => line.look !== "cancelled")
    .map(line => (line.look === "new" ? { ...line, look: "" } : line));
  return { phases: "", records: [], work: [], pending };
}

// `free` has a number for each crew, then for each pool, and then for each stock.
function describeAmounts({ crews, pools, stocks }, free) {
  const freeOfPools = free.slice(crews.length, crews.length + pools.length);
  const levels = free.slice(crews.length + pools.length);
  const groups = [
    crews.map(([name, size], index) => `${name}: ${free[index]} of ${size} free`),
    pools.map(([name, size], index) => `${name}: ${size - freeOfPools[index]} of ${size} held`),
    stocks.map((name, index) => `${name}: ${levels[index]} in stock`),
  ];
  return groups.flatMap(group => group.slice(0, MOST_AMOUNTS));
}

// Shows `lines` in a list. If there are none, it shows the text `ifEmpty`, if that is given.
function fillList(list, lines, ifEmpty) {
  if (lines.length === 0 && ifEmpty) lines = [newLine("faint", "", ifEmpty)];
  list.replaceChildren(...lines.map(listItem));
}

function listItem(line) {
  const item = document.createElement("li");
  item.className = line.look;
  item.title = [line.lead, line.text, line.tail].join("  ").trim();
  for (const part of ["lead", "text", "tail"]) {
    const span = document.createElement("span");
    span.className = part;
    span.textContent = line[part];
    item.append(span);
  }
  return item;
}
