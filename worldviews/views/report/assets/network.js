// Draws the network on a grid that wraps like text. Links keep to the gutters, so none crosses a node.
// network.py writes the nodes and edges. All sizes are in pixels, before the zoom.
"use strict";

const NAME_FONT = "600 14px";
const FACT_FONT = "12px";
const LINK_FONT = "11px";
const LINE_HEIGHT = 17;
const PADDING = 9;  // between a node's side and its text
const NARROWEST_NODE = 122;
const WIDEST_NODE = 250;
const WIDEST_EXIT = 104;
const CHIP_ROW_HEIGHT = 26;  // In the live network, the chips of the jobs and servers stand under a station's name.
const QUEUE_COUNT_WIDTH = 62;
const ARROW_LENGTH = 6;
const MOST_LABELLED_EDGES = 24;
const MANY_LINKS = 3;  // More than these, into one node or out of it, share a track.

function svgElement(parent, tag, attributes = {}, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  parent.append(element);
  return element;
}

const ruler = document.createElement("canvas").getContext("2d");

function textWidth(text, font) {
  ruler.font = `${font} ${getComputedStyle(document.body).fontFamily}`;
  return ruler.measureText(text).width;
}

// A text is broken at the first of these places that makes its parts fit.
const BREAKS = [
  /(?<= (?:or|[+|]) )/,  // between the parts of a compound duration
  /(?<=\w)(?=\()/,  // before a distribution's parameters
  /(?<=, )/,  // after an item of a list
  /(?<= )/,  // after a word
  /(?<=[-_])/,  // after a part of a name
  /(?:)/u,  // after any letter
];

// Breaks a text into lines of at most `width`. Nothing of it is left out.
function wrapped(text, width, font) {
  const fits = line => textWidth(line.trimEnd(), font) <= width;
  let pieces = [text];
  for (const place of BREAKS) pieces = pieces.flatMap(piece => (fits(piece) ? [piece] : piece.split(place)));
  const lines = [];
  for (const piece of pieces) {
    if (lines.length > 0 && fits(lines.at(-1) + piece)) lines[lines.length - 1] += piece;
    else lines.push(piece);
  }
  return lines.map(line => line.trimEnd());
}

function inChunks(items, size) {
  const chunks = [];
  for (let first = 0; first < items.length; first += size) chunks.push(items.slice(first, first + size));
  return chunks;
}

// The indices of the nodes in each column. A rank of more than `tallest` nodes takes several equal columns.
function columnsOf(nodes, tallest) {
  const ranks = [];
  nodes.forEach((node, index) => {
    ranks[node.rank] ??= [];
    ranks[node.rank].push(index);
  });
  return ranks.flatMap(rank => {
    const columns = Math.ceil(rank.length / tallest);
    return inChunks(rank, Math.ceil(rank.length / columns));
  });
}

// Gives each node a cell. After `across` columns the grid wraps, and goes on in a new band of rows below.
function placeOnGrid(nodes, across) {
  const tallest = across <= 2 ? 2 : Math.max(4, Math.ceil(nodes.length / 40));
  const bands = inChunks(columnsOf(nodes, tallest), across);
  const cells = [];
  let rows = 0;
  bands.forEach((columns, band) => {
    const height = Math.max(...columns.map(members => members.length));
    columns.forEach((members, column) => {
      const firstRow = rows + Math.floor((height - members.length) / 2);  // a short column is centred
      members.forEach((node, offset) => {
        cells[node] = { band, column, row: firstRow + offset };
      });
    });
    rows += height;
  });
  return { cells, columns: bands[0].length };
}

// A path through `points`, each of them [x, y], with rounded corners.
function roundedPath(points) {
  let path = `M${points[0]}`;
  for (let index = 1; index < points.length - 1; index++) {
    const corner = points[index];
    path += `L${nearCorner(corner, points[index - 1])}Q${corner} ${nearCorner(corner, points[index + 1])}`;
  }
  return `${path}L${points.at(-1)}`;
}

// Where the rounding of a corner ends: 7 pixels towards the next point, or halfway if that is nearer.
function nearCorner([x, y], [nextX, nextY]) {
  const share = Math.min(7 / Math.hypot(nextX - x, nextY - y), 0.5);
  return [x + (nextX - x) * share, y + (nextY - y) * share];
}

// The overview gives the facts of each station. The live network shows its jobs and servers instead.
class Network {
  constructor(host, spec, { live }) {
    this.host = host;
    this.spec = spec;
    this.live = live;
    this.links = spec.edges.map(([tail, head, label]) => ({ tail, head, label }));
    this.showsLabels = this.links.length <= MOST_LABELLED_EDGES && this.links.some(link => link.label);
  }

  draw() {
    const zoom = this.zoom();
    this.layOut(Math.max(this.host.clientWidth / zoom - 2, 280));
    const width = this.margin + Math.max(...this.boxes.map(box => box.left + box.width));
    const height = Math.max(...this.boxes.map(box => box.top)) + this.nodeHeight + this.rowGap;
    this.host.replaceChildren();
    const svg = svgElement(this.host, "svg", {
      viewBox: `0 0 ${width} ${height}`,
      width: width * zoom,
      height: height * zoom,
      role: "img",
      "aria-label": this.live ? "The queues and servers at this moment" : "The network of the model",
    });
    const linkLayer = svgElement(svg, "g");
    for (const box of this.boxes) this.drawNode(svg, box);
    const labelLayer = svgElement(svg, "g");  // It comes last, so that no node covers part of a label.
    this.drawnLabels = [];
    for (const link of this.links) this.drawLink(linkLayer, labelLayer, link);
  }

  // The picture grows with the page's font, and a small network on a wide page grows more.
  zoom() {
    const fontZoom = parseFloat(getComputedStyle(document.documentElement).fontSize) / 16;
    const hasRoomToSpare = this.spec.nodes.length <= 4 && this.host.clientWidth > 1000;
    return hasRoomToSpare ? 1.2 * fontZoom : fontZoom;
  }

  // Sets the sizes, and gives each node a box: its cell, its place, its lines of text and its counts of links.
  layOut(pageWidth) {
    const { nodes } = this.spec;
    this.gutter = this.gutterWidth(pageWidth);
    this.margin = Math.min(this.gutter, 30) * 0.75;
    const room = pageWidth - 2 * this.margin + this.gutter;  // for the columns, each with a gutter
    const grid = placeOnGrid(nodes, Math.max(2, Math.floor(room / (NARROWEST_NODE + this.gutter))));
    this.nodeWidth = Math.min(WIDEST_NODE, room / grid.columns - this.gutter);
    this.wide = this.nodeWidth > 170;

    this.boxes = nodes.map((node, index) => {
      const width = node.kind === "exit" ? Math.min(this.nodeWidth, WIDEST_EXIT) : this.nodeWidth;
      return { node, ...grid.cells[index], width, lines: this.linesOf(node, width), linksIn: 0, linksOut: 0 };
    });
    for (const { tail, head } of this.links) {
      this.boxes[tail].linksOut++;
      this.boxes[head].linksIn++;
    }
    this.nodeHeight = Math.max(this.live ? 56 : 62, ...this.boxes.map(box => this.heightNeeded(box)));
    this.rowGap = this.rowGapHeight();
    for (const box of this.boxes) {
      box.left = this.margin + box.column * (this.nodeWidth + this.gutter);
      box.top = this.rowGap + box.row * (this.nodeHeight + this.rowGap);
    }
  }

  gutterWidth(pageWidth) {
    if (pageWidth < 500) return 26;
    if (this.spec.nodes.length > 10) return this.showsLabels ? 36 : 26;
    return this.showsLabels ? 58 : 40;
  }

  // Rows stand further apart if links must run between them.
  rowGapHeight() {
    const oneBand = this.boxes.every(box => box.band === 0);
    if (oneBand && this.links.every(link => this.goesToNextColumn(link))) return 10;
    return this.showsLabels ? 26 : 18;
  }

  goesToNextColumn({ tail, head }) {
    const from = this.boxes[tail];
    const to = this.boxes[head];
    return to.band === from.band && to.column === from.column + 1;
  }

  hasChips(node) {
    return this.live && node.kind === "station";
  }

  // A node's text, wrapped to its width. Each line has the class of its style.
  linesOf(node, width) {
    const room = width - 2 * PADDING;
    const roomForName = this.hasChips(node) && this.wide ? room - QUEUE_COUNT_WIDTH : room;
    const lines = wrapped(node.name, roomForName, NAME_FONT).map(text => ({ text, look: "name" }));
    if (this.hasChips(node)) return lines;
    for (const fact of node.facts) {
      lines.push(...wrapped(fact, room, FACT_FONT).map(text => ({ text, look: "fact" })));
    }
    if (this.live && node.kind === "exit") lines.push({ text: "", look: "fact exited" });
    return lines;
  }

  heightNeeded({ node, lines }) {
    const textHeight = lines.length * LINE_HEIGHT;
    return this.hasChips(node) ? textHeight + CHIP_ROW_HEIGHT + 13 : textHeight + 11;
  }

  drawLink(linkLayer, labelLayer, link) {
    const route = this.goesToNextColumn(link) ? this.routeAcrossGutter(link) : this.routeBetweenRows(link);
    const line = svgElement(linkLayer, "path", { d: route.path, class: "link" });
    svgElement(line, "title", {}, link.label);
    const [x, y] = route.end;
    svgElement(linkLayer, "path", { d: `M${x - 2},${y - 4}l8,4l-8,4z`, fill: "#66717f" });
    if (this.showsLabels && link.label) this.drawLabel(labelLayer, link.label, route.label);
  }

  // A label that has no room is left out whole. Its link's tooltip still gives it.
  drawLabel(layer, label, place) {
    const text = label.replace("if shortest", "shortest");
    const width = textWidth(text, LINK_FONT);
    const overlaps = other =>
      Math.abs(other.x - place.x) < (other.width + width) / 2 + 8 && Math.abs(other.y - place.y) < 12;
    if (width > place.width || this.drawnLabels.some(overlaps)) return;
    this.drawnLabels.push({ x: place.x, y: place.y, width });
    const element = svgElement(layer, "text", { x: place.x, y: place.y, class: "share", "text-anchor": "middle" }, text);
    svgElement(element, "title", {}, label);
  }

  // A link leaves the middle of one node's right side, and stops an arrowhead short of the other's left side.
  endsOf({ tail, head }) {
    const from = this.boxes[tail];
    const to = this.boxes[head];
    return {
      start: { x: from.left + from.width, y: from.top + this.nodeHeight / 2 },
      end: { x: to.left - ARROW_LENGTH, y: to.top + this.nodeHeight / 2 },
    };
  }

  // A route has its `path`, the `end` of that, and the place and the width that its `label` may take.
  routeAcrossGutter(link) {
    const { start, end } = this.endsOf(link);
    const bend = (start.x + end.x) / 2;
    const labelY = start.y === end.y ? start.y - 5 : (start.y + end.y) / 2 + 4;  // above a level line
    return {
      path: `M${start.x},${start.y}C${bend},${start.y} ${bend},${end.y} ${end.x},${end.y}`,
      end: [end.x, end.y],
      label: { x: bend + ARROW_LENGTH / 2, y: labelY, width: this.gutter + 2 },
    };
  }

  // It goes out into the gutter, along the gap between two rows, and back through the gutter before its head.
  routeBetweenRows(link) {
    const { start, end } = this.endsOf(link);
    const { y, shift } = this.trackOf(link);
    const outX = start.x + this.margin * 0.4 + Math.min(shift, 0);
    const backX = this.boxes[link.head].left - this.margin * 0.75 + Math.max(shift, 0);
    // Its ends move towards the track, to keep clear of the links that go straight across.
    const startY = y < start.y ? start.y - 10 : start.y + 10;
    const endY = y < end.y ? end.y - 10 : end.y + 10;
    const corners = [[start.x, startY], [outX, startY], [outX, y], [backX, y], [backX, endY], [end.x, endY]];
    const labelDistance = Math.min(this.nodeWidth, Math.abs(backX - outX)) / 2;
    return {
      path: roundedPath(corners),
      end: corners.at(-1),
      label: { x: outX + Math.sign(backX - outX) * labelDistance, y: y + 4, width: this.nodeWidth },
    };
  }

  // The height at which a link runs between two rows. A gap has three tracks, a `shift` from its middle.
  trackOf({ tail, head }) {
    const from = this.boxes[tail];
    const to = this.boxes[head];
    const above = (box, shift) => ({ y: box.top - this.rowGap / 2 + shift, shift });
    const below = (box, shift) => ({ y: box.top + this.nodeHeight + this.rowGap / 2 + shift, shift });
    if (from.linksOut > MANY_LINKS) return above(to, 3);
    if (to.linksIn > MANY_LINKS) return below(from, -3);
    const shift = [-3, 0, 3][head % 3];  // links to different nodes mostly get different tracks
    return to.row > from.row ? above(to, shift) : below(to, shift);
  }

  drawNode(svg, box) {
    const { node, lines } = box;
    const isStation = node.kind === "station";
    box.group = svgElement(svg, "g", { class: node.kind, transform: `translate(${box.left},${box.top})` });
    svgElement(box.group, "title", {}, [node.name, ...node.facts].join("\n"));
    svgElement(box.group, "rect", { class: "body", width: box.width, height: this.nodeHeight, rx: isStation ? 7 : 22 });
    const alignment = isStation ? { x: PADDING } : { x: box.width / 2, "text-anchor": "middle" };
    const textTop = this.hasChips(node) ? 6 : (this.nodeHeight - lines.length * LINE_HEIGHT) / 2;
    lines.forEach(({ text, look }, index) => {
      const baseline = textTop + 13 + index * LINE_HEIGHT;
      svgElement(box.group, "text", { ...alignment, y: baseline, class: look }, text);
    });
    box.chipLayer = svgElement(box.group, "g");
  }

  // Shows one kernel's state. `touched` has the indices of the stations that its last step concerned.
  show(exited, stations, touched) {
    for (const { node, group, chipLayer } of this.boxes) {
      if (node.kind === "exit") {
        group.querySelector(".exited").textContent = `${exited.toLocaleString("en")} exited`;
      } else if (node.kind === "station") {
        group.classList.toggle("touched", touched.includes(node.index));
        this.showStation(chipLayer, node, stations[node.index]);
      }
    }
  }

  // `_StationState` in frames.py describes the fields of `state`.
  showStation(layer, node, state) {
    const [waiting, firstWaiting, atDoor, firstServers, serving, blocked, down, off] = state;
    layer.replaceChildren();
    const chips = new ChipRow(layer, this.nodeWidth, this.nodeHeight - 18, this.wide ? 24 : 20);
    const unlimited = node.servers === null;
    // Each server gets a chip if all of them are known, and there is room left for one of the queue.
    if (!unlimited && node.servers <= firstServers.length && node.servers < chips.capacity) {
      chips.addServers(firstServers);
    } else {
      let idle = 0;  // They are counted only when there is nothing else to show.
      if (serving + blocked + down === 0) idle = unlimited ? "∞" : node.servers - off;
      chips.addCounts({ off, down, blocked, serving, idle });
    }
    chips.addQueue(waiting, firstWaiting);
    if (atDoor > 0) chips.addDoor(atDoor);
    if (this.wide) {
      const place = { x: this.nodeWidth - 8, y: 19, "text-anchor": "end", class: "fact" };
      svgElement(layer, "text", place, `queue ${waiting}`);
    }
  }
}

const CHIP_GAP = 2;

// The chips of a station, which are added from right to left: round ones for servers, and square ones for jobs.
class ChipRow {
  constructor(layer, nodeWidth, middle, size) {
    this.layer = layer;
    this.middle = middle;
    this.size = size;
    this.pitch = size + CHIP_GAP;
    this.capacity = Math.floor((nodeWidth - 20) / this.pitch);
    this.left = nodeWidth - 8;  // where the chips so far begin
  }

  addServers(servers) {
    this.left -= servers.length * this.pitch - CHIP_GAP;
    servers.forEach(([look, job], index) => {
      let text = "";
      let tip = `server ${index + 1}: ${stateInWords(look)}`;
      if (job) {
        text = this.lastDigits(job);
        tip += `, job ${job}`;
      }
      if (look === "down") text = "✕";
      this.draw(this.left + index * this.pitch, this.size, look, text, tip);
    });
  }

  // Where the servers are too many to draw, one chip counts those in each state.
  addCounts(counts) {
    for (const [look, count] of Object.entries(counts)) {
      if (count === 0) continue;
      const width = 16 + 6.5 * String(count).length;
      this.add(width, look, `×${count}`, `${count} ${stateInWords(look)}`);
    }
  }

  // The queue grows to the left. Its last chip counts the jobs that find no room.
  addQueue(waiting, firstWaiting) {
    const room = Math.floor((this.left - 10) / this.pitch);
    const places = Math.max(Math.min(room, firstWaiting.length), 1);
    const placesForCount = waiting > 99 ? 2 : 1;
    const drawn = waiting <= places ? waiting : Math.max(places - placesForCount, 0);
    this.left -= 3;
    for (const job of firstWaiting.slice(0, drawn)) {
      this.add(this.size, "waiting", this.lastDigits(job), `job ${job} waits`);
    }
    if (waiting > drawn) {
      const text = `+${waiting - drawn}`;
      this.add(Math.max(this.size, 7.5 * text.length + 2), "waiting", text, `${waiting} waiting in all`);
    }
  }

  // This chip straddles the node's left side.
  addDoor(count) {
    this.draw(-13, 18, "door", count > 99 ? "…" : count, `${count} at the door`);
  }

  lastDigits(job) {
    return String(job).slice(this.size > 20 ? -3 : -2);
  }

  add(width, look, text, tip) {
    this.left -= width + CHIP_GAP;
    this.draw(this.left, width, look, text, tip);
  }

  draw(x, width, look, text, tip) {
    const isJob = look === "waiting" || look === "door";
    const group = svgElement(this.layer, "g", { class: `chip ${look}` });
    svgElement(group, "title", {}, tip);
    svgElement(group, "rect", { x, y: this.middle - this.size / 2, width, height: this.size, rx: isJob ? 3 : this.size / 2 });
    svgElement(group, "text", { x: x + width / 2, y: this.middle + 4 }, text);
  }
}

function stateInWords(look) {
  return look === "off" ? "off duty" : look;
}
