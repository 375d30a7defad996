// Draws a model's network of sources and stations as SVG. Begin at the class `Network`.
//
// network.py supplies the nodes and the edges, and gives each node a rank, which is its distance from the
// sources. Each edge is drawn as a link, an arrow from the node at its `tail` to the node at its `head`.
// The nodes stand on a grid, with the ranks in columns from left to right. If the page is too narrow, the
// columns wrap like text, and each line of them is called a band. Links run only in the gutters between
// columns and the gaps between rows, so none crosses a node.
//
// The page has two networks. The overview lists facts about each station. The live one stands above the
// stepper, which takes the reader through a run step by step. It shows each job and server as a chip, which
// is a small square or circle. The `look` of a chip or a line of text is its CSS class.
//
// All sizes are in pixels, before the zoom.
"use strict";

const NAME_FONT = "600 14px";
const FACT_FONT = "12px";
const LINK_FONT = "11px";
const LINE_HEIGHT = 17;
const PADDING = 9;  // between a node's side and its text
const NARROWEST_NODE = 122;
const WIDEST_NODE = 250;
const WIDEST_EXIT = 104;
const WIDE_NODE = 170;  // A wider node has larger chips, and the length of its queue beside its name.
const QUEUE_COUNT_WIDTH = 62;  // the room for that length
const CHIP_ROW_HEIGHT = 26;
const CHIP_GAP = 2;
const PHONE_WIDTH = 500;
const NARROWEST_PAGE = 280;

const ARROW_LENGTH = 6;
const CORNER_RADIUS = 7;
const MOST_LABELLED_EDGES = 24;  // A network with more has its labels only in tooltips.
const LABEL_SPACING = { x: 8, y: 12 };  // the least room between two labels, and between their baselines
const DETOUR_OFFSET = 10;  // A link that runs between rows meets a node's side this far above or below its middle.
const TRACK_SPACING = 3;  // The gap between two rows has three tracks for links, this far apart.
const MANY_LINKS = 3;  // A node has many links if more than this number come in, or go out.

function svgElement(parent, tag, attributes = {}, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  parent.append(element);
  return element;
}

// This canvas is never shown. It only measures text.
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

// Breaks a text into lines no wider than `width`. The text is never shortened.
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

// Returns the indices of the nodes in each column. A rank of more than `tallest` nodes is split evenly.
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

// Returns the band, column and row of each node as `cells`, and the number of `columns` in use.
// After `across` columns the grid wraps, and goes on in a new band below.
function placeOnGrid(nodes, across) {
  // A column holds two nodes on a phone. Elsewhere it holds four, or more in a network of over 160 nodes.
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

// Where the rounding of a corner ends: `CORNER_RADIUS` towards the next point, or halfway if that is nearer.
function nearCorner([x, y], [nextX, nextY]) {
  const share = Math.min(CORNER_RADIUS / Math.hypot(nextX - x, nextY - y), 0.5);
  return [x + (nextX - x) * share, y + (nextY - y) * share];
}

// `draw` puts the network into the element `host`. `spec` is the data from network.py.
// On the live network, the stepper then calls `show` after each step.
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
    const slack = 2;  // The picture stays a little narrower than its host, which scrolls if it overflows.
    this.layOut(Math.max(this.host.clientWidth / zoom - slack, NARROWEST_PAGE));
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
    const usualFontSize = 16;
    const fontZoom = parseFloat(getComputedStyle(document.documentElement).fontSize) / usualFontSize;
    const hasRoomToSpare = this.spec.nodes.length <= 4 && this.host.clientWidth > 1000;
    return hasRoomToSpare ? 1.2 * fontZoom : fontZoom;
  }

  // Sets the sizes, and gives each node a box: its cell, its place, its lines of text and its counts of links.
  layOut(pageWidth) {
    const { nodes } = this.spec;
    this.gutter = this.gutterWidth(pageWidth);
    this.margin = Math.min(this.gutter, 30) * 0.75;  // at each side, for links that go round a node
    const room = pageWidth - 2 * this.margin + this.gutter;  // for the columns, each with a gutter
    const columnsThatFit = Math.floor(room / (NARROWEST_NODE + this.gutter));
    const grid = placeOnGrid(nodes, Math.max(2, columnsThatFit));
    this.nodeWidth = Math.min(WIDEST_NODE, room / grid.columns - this.gutter);
    this.wide = this.nodeWidth > WIDE_NODE;

    this.boxes = nodes.map((node, index) => {
      const width = node.kind === "exit" ? Math.min(this.nodeWidth, WIDEST_EXIT) : this.nodeWidth;
      return { node, ...grid.cells[index], width, lines: this.linesOf(node, width), linksIn: 0, linksOut: 0 };
    });
    for (const { tail, head } of this.links) {
      this.boxes[tail].linksOut++;
      this.boxes[head].linksIn++;
    }
    const leastHeight = this.live ? 56 : 62;
    this.nodeHeight = Math.max(leastHeight, ...this.boxes.map(box => this.heightNeeded(box)));
    this.rowGap = this.rowGapHeight();
    for (const box of this.boxes) {
      box.left = this.margin + box.column * (this.nodeWidth + this.gutter);
      box.top = this.rowGap + box.row * (this.nodeHeight + this.rowGap);
    }
  }

  // Gutters are narrow where room is short, and wide where they must hold labels.
  gutterWidth(pageWidth) {
    if (pageWidth < PHONE_WIDTH) return 26;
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
    if (this.live && node.kind === "exit") lines.push({ text: "", look: "fact exited" });  // `show` fills it in.
    return lines;
  }

  heightNeeded({ node, lines }) {
    const textHeight = lines.length * LINE_HEIGHT;
    const chipsHeight = this.hasChips(node) ? CHIP_ROW_HEIGHT + CHIP_GAP : 0;
    const verticalPadding = 11;
    return textHeight + chipsHeight + verticalPadding;
  }

  drawLink(linkLayer, labelLayer, link) {
    const route = this.goesToNextColumn(link) ? this.routeAcrossGutter(link) : this.routeBetweenRows(link);
    const line = svgElement(linkLayer, "path", { d: route.path, class: "link" });
    svgElement(line, "title", {}, link.label);
    const [x, y] = route.end;
    const arrowhead = `M${x - 2},${y - 4}l8,4l-8,4z`;  // a triangle that points to the right
    svgElement(linkLayer, "path", { d: arrowhead, fill: "#66717f" });
    if (this.showsLabels && link.label) this.drawLabel(labelLayer, link.label, route.label);
  }

  // A label that has no room is left out whole. Its link's tooltip still gives it.
  drawLabel(layer, label, place) {
    const text = label.replace("if shortest", "shortest");
    const width = textWidth(text, LINK_FONT);
    const overlaps = other =>
      Math.abs(other.x - place.x) < (other.width + width) / 2 + LABEL_SPACING.x &&
      Math.abs(other.y - place.y) < LABEL_SPACING.y;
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

  // The two methods below return a route, which has an SVG `path`, the point at which that path `end`s, and
  // the place and the width that its `label` may take.

  // A link to the next column is a single curve.
  routeAcrossGutter(link) {
    const { start, end } = this.endsOf(link);
    const bend = (start.x + end.x) / 2;
    // The label stands just above a level line, and on the middle of a sloping one.
    const labelY = start.y === end.y ? start.y - 5 : (start.y + end.y) / 2 + 4;
    return {
      path: `M${start.x},${start.y}C${bend},${start.y} ${bend},${end.y} ${end.x},${end.y}`,
      end: [end.x, end.y],
      label: { x: bend + ARROW_LENGTH / 2, y: labelY, width: this.gutter + 2 },
    };
  }

  // Any other link makes a detour. It goes up or down at `outX`, just right of its tail, runs along the gap
  // between two rows at the height `y`, and goes up or down again at `backX`, just left of its head.
  routeBetweenRows(link) {
    const { start, end } = this.endsOf(link);
    const { y, shift } = this.trackOf(link);
    // The upright parts stand within `margin` of their nodes, so that they fit at the picture's edge too.
    // The track's shift also moves one of them, so that links on different tracks stay apart.
    const outX = start.x + this.margin * 0.4 + Math.min(shift, 0);
    const backX = this.boxes[link.head].left - this.margin * 0.75 + Math.max(shift, 0);
    // The link's ends move towards the track, to keep clear of the links that go straight across.
    const startY = y < start.y ? start.y - DETOUR_OFFSET : start.y + DETOUR_OFFSET;
    const endY = y < end.y ? end.y - DETOUR_OFFSET : end.y + DETOUR_OFFSET;
    const corners = [[start.x, startY], [outX, startY], [outX, y], [backX, y], [backX, endY], [end.x, endY]];
    // The label stands on the level part, near the tail.
    const labelDistance = Math.min(this.nodeWidth, Math.abs(backX - outX)) / 2;
    return {
      path: roundedPath(corners),
      end: corners.at(-1),
      label: { x: outX + Math.sign(backX - outX) * labelDistance, y: y + 4, width: this.nodeWidth },
    };
  }

  // Returns the height `y` at which a link runs between two rows, and its `shift` from the middle of the gap.
  trackOf({ tail, head }) {
    const from = this.boxes[tail];
    const to = this.boxes[head];
    const above = (box, shift) => ({ y: box.top - this.rowGap / 2 + shift, shift });
    const below = (box, shift) => ({ y: box.top + this.nodeHeight + this.rowGap / 2 + shift, shift });
    // The links of a node that has many keep to one track, so that they overlap and look like one line.
    if (from.linksOut > MANY_LINKS) return above(to, TRACK_SPACING);
    if (to.linksIn > MANY_LINKS) return below(from, -TRACK_SPACING);
    // Choosing by the head's number gives links to different nodes different tracks, most of the time.
    const shift = [-TRACK_SPACING, 0, TRACK_SPACING][head % 3];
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
    const firstBaseline = textTop + 13;
    lines.forEach(({ text, look }, index) => {
      const baseline = firstBaseline + index * LINE_HEIGHT;
      svgElement(box.group, "text", { ...alignment, y: baseline, class: look }, text);
    });
    box.chipLayer = svgElement(box.group, "g");
  }

  // Shows one kernel's state: the number of jobs that have `exited`, and the state of each of the `stations`.
  // `touched` has the indices of the stations that the kernel's last step concerned.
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

  // In `state`, `firstWaiting` has the numbers of the first few jobs in the queue, and `firstServers` has a
  // [CSS class, job number or 0] pair for the first few servers. The rest are counts of jobs or of servers.
  // A job is at the door if it waits outside a full station.
  showStation(layer, node, state) {
    const [waiting, firstWaiting, atDoor, firstServers, serving, blocked, down, off] = state;
    layer.replaceChildren();
    const chipSize = this.wide ? 24 : 20;
    const middleOfChips = this.nodeHeight - 18;
    const chips = new ChipRow(layer, this.nodeWidth, middleOfChips, chipSize);
    const unlimited = node.servers === null;
    // Each server gets a chip if `firstServers` has them all, and that leaves room for one chip of the queue.
    if (!unlimited && node.servers <= firstServers.length && node.servers < chips.capacity) {
      chips.addServers(firstServers);
    } else {
      let idle = 0;  // Idle servers are counted only when there is nothing else to show.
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

// The chips of a station, which are added from right to left: round ones for servers, and square ones for jobs.
class ChipRow {
  constructor(layer, nodeWidth, middle, size) {
    this.layer = layer;
    this.middle = middle;
    this.size = size;
    this.pitch = size + CHIP_GAP;  // from one chip to the next
    this.capacity = Math.floor((nodeWidth - 20) / this.pitch);  // how many chips fit between the margins
    this.left = nodeWidth - 8;  // the left edge of the chips so far, which starts at the right margin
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
      const digitWidth = 6.5;
      const width = 16 + digitWidth * String(count).length;
      this.add(width, look, `×${count}`, `${count} ${stateInWords(look)}`);
    }
  }

  // The queue grows to the left. If some jobs get no chip of their own, a last chip counts them.
  addQueue(waiting, firstWaiting) {
    const chipsThatFit = Math.floor((this.left - 10) / this.pitch);
    const places = Math.max(Math.min(chipsThatFit, firstWaiting.length), 1);
    const placesForCount = waiting > 99 ? 2 : 1;  // A count such as "+120" needs a double chip.
    const drawn = waiting <= places ? waiting : Math.max(places - placesForCount, 0);
    this.left -= 3;  // This sets the queue apart from the servers.
    for (const job of firstWaiting.slice(0, drawn)) {
      this.add(this.size, "waiting", this.lastDigits(job), `job ${job} waits`);
    }
    if (waiting > drawn) {
      const text = `+${waiting - drawn}`;
      const characterWidth = 7.5;
      this.add(Math.max(this.size, characterWidth * text.length + 2), "waiting", text, `${waiting} waiting in all`);
    }
  }

  // This chip straddles the node's left side.
  addDoor(count) {
    this.draw(-13, 18, "door", count > 99 ? "…" : count, `${count} at the door`);
  }

  // A large chip has room for three digits of a job's number, and a small one for two.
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
