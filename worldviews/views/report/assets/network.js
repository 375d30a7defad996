// Draws the network on a grid that wraps like text. Links keep to the gutters, so none crosses a node.
"use strict";

function svgElement(parent, tag, attributes = {}, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  parent.append(element);
  return element;
}

const ruler = document.createElement("canvas").getContext("2d");

function fitted(text, width, font) {
  ruler.font = `${font} ${getComputedStyle(document.body).fontFamily}`;
  if (ruler.measureText(text).width <= width) return text;
  // Names often differ only at their ends, so the cut is made before the last few letters.
  const letters = [...text], ending = `…${letters.splice(-3).join("")}`;
  while (letters.length > 1 && ruler.measureText(letters.join("") + ending).width > width) letters.pop();
  return letters.join("") + ending;
}

// Gives each node a column and a row. A tall rank takes several columns.
function placeOnGrid(nodes, across) {
  const ranks = [];
  nodes.forEach((node, index) => (ranks[node.rank] ??= []).push(index));
  const tallest = across <= 2 ? 2 : Math.max(4, Math.ceil(nodes.length / 40));
  const columns = ranks.flatMap(rank => {
    const height = Math.ceil(rank.length / Math.ceil(rank.length / tallest));
    return Array.from({ length: Math.ceil(rank.length / height) }, (_, n) => rank.slice(n * height, (n + 1) * height));
  });
  const cells = [];
  let rows = 0;
  for (let first = 0; first < columns.length; first += across) {
    const band = columns.slice(first, first + across);
    const height = Math.max(...band.map(column => column.length));
    band.forEach((column, x) => column.forEach((node, y) => {
      cells[node] = { x, y: rows + y + Math.floor((height - column.length) / 2), band: first };
    }));
    rows += height;
  }
  return { cells, rows, columns: Math.min(across, columns.length), inOneBand: columns.length <= across };
}

function roundedPath(points) {
  let path = `M${points[0]}`;
  for (let n = 1; n < points.length - 1; n++) {
    const corner = points[n];
    const towards = other => {
      const length = Math.hypot(other[0] - corner[0], other[1] - corner[1]) || 1;
      return corner.map((value, axis) => value + (other[axis] - value) * Math.min(7 / length, 0.5));
    };
    path += `L${towards(points[n - 1])}Q${corner} ${towards(points[n + 1])}`;
  }
  return `${path}L${points.at(-1)}`;
}

class Network {
  constructor(host, spec, live) {
    Object.assign(this, { host, spec, live });
  }

  draw() {
    const { nodes, edges } = this.spec;
    const roomy = nodes.length <= 4 && this.host.clientWidth > 1000;
    const zoom = parseFloat(getComputedStyle(document.documentElement).fontSize) / 16 * (roomy ? 1.2 : 1);
    const room = Math.max(this.host.clientWidth / zoom - 2, 280);
    const labelled = edges.some(edge => edge[2]) && edges.length <= 24;
    const gutter = room < 500 ? 26 : nodes.length > 10 ? (labelled ? 36 : 26) : labelled ? 58 : 40;
    const edge = Math.min(gutter, 30) * 0.75;
    const grid = placeOnGrid(nodes, Math.max(2, Math.floor((room - 2 * edge + gutter) / (122 + gutter))));
    const width = Math.min(250, (room - 2 * edge + gutter) / grid.columns - gutter);
    const straight = edges.every(([tail, head]) => grid.cells[head].x === grid.cells[tail].x + 1);
    const height = this.live ? 56 : 28 + 17 * nodes.reduce((most, node) => Math.max(most, node.facts.length), 2), lane = straight && grid.inOneBand ? 10 : labelled ? 26 : 18;
    Object.assign(this, { width, wide: width > 170 });
    this.boxes = grid.cells.map((cell, n) => {
      const own = nodes[n].kind === "exit" ? Math.min(width, 104) : width;
      return { ...cell, left: edge + cell.x * (width + gutter), top: lane + cell.y * (height + lane), own, in: 0, out: 0 };
    });
    for (const [tail, head] of edges) {
      this.boxes[tail].out++;
      this.boxes[head].in++;
    }
    const size = [edge + Math.max(...this.boxes.map(box => box.left + box.own)), grid.rows * (height + lane) + lane];
    this.host.replaceChildren();
    const svg = svgElement(this.host, "svg", {
      viewBox: `0 0 ${size.join(" ")}`, width: size[0] * zoom, height: size[1] * zoom,
      role: "img", "aria-label": this.live ? "The queues and servers at this moment" : "The network of the model",
    });
    const links = svgElement(svg, "g"), shares = svgElement(svg, "g");
    for (const link of edges) this.drawLink(links, labelled && shares, link, { width, height, gutter, edge, lane });
    this.groups = nodes.map((node, n) => this.drawNode(svg, node, this.boxes[n], height));
  }

  drawLink(links, shares, [tail, head, label], { width, height, gutter, edge, lane }) {
    const from = this.boxes[tail], to = this.boxes[head];
    const start = [from.left + from.own, from.top + height / 2], end = [to.left - 6, to.top + height / 2];
    let path, middle;
    if (to.x === from.x + 1 && to.band === from.band) {
      const bend = (start[0] + end[0]) / 2;
      path = `M${start}C${bend},${start[1]} ${bend},${end[1]} ${end}`;
      middle = [bend, (start[1] + end[1]) / 2 - (start[1] === end[1] ? 5 : -4), gutter + 2];
    } else {
      // Many links out of one node share a track above their heads, and many into one a track below their tails.
      const fansOut = from.out > 3, fansIn = !fansOut && to.in > 3;
      const track = fansOut ? 3 : fansIn ? -3 : (head % 3 - 1) * 3;
      const out = start[0] + edge * 0.4 + Math.min(track, 0), back = to.left - edge * 0.75 + Math.max(track, 0);
      const row = fansIn ? from : to, above = fansOut || (!fansIn && to.y > from.y);
      const y = (above ? row.top - lane / 2 : row.top + height + lane / 2) + track;
      start[1] += y < start[1] ? -10 : 10;
      end[1] += y < end[1] ? -10 : 10;
      path = roundedPath([start, [out, start[1]], [out, y], [back, y], [back, end[1]], end]);
      middle = [out + (back > out ? 1 : -1) * Math.min(width / 2, Math.abs(back - out) / 2), y + 4, width];
    }
    svgElement(svgElement(links, "path", { d: path, class: "link" }), "title", {}, label);
    svgElement(links, "path", { d: `M${end[0] - 2},${end[1] - 4}l8,4l-8,4z`, fill: "#66717f" });
    const crowded = other => Math.abs(other.getAttribute("x") - middle[0]) < 60 && Math.abs(other.getAttribute("y") - middle[1]) < 12;
    if (shares && label && ![...shares.children].some(crowded)) {
      const text = fitted(label.replace("if shortest", "shortest"), middle[2], "11px");
      const place = { x: middle[0], y: middle[1], class: "share", "text-anchor": "middle" };
      svgElement(svgElement(shares, "text", place, text), "title", {}, label);
    }
  }

  drawNode(svg, node, box, height) {
    const group = svgElement(svg, "g", { class: node.kind, transform: `translate(${box.left},${box.top})` });
    svgElement(group, "title", {}, [node.name, ...node.facts].join("\n"));
    const station = node.kind === "station", room = box.own - 18;
    svgElement(group, "rect", { class: "body", width: box.own, height, rx: station ? 7 : 22 });
    const facts = station && this.live ? [] : node.facts;
    const lines = station || this.live || facts.length ? 1 + Math.max(facts.length, 1) : 1;
    const top = station && this.live ? 19 : height / 2 + 13 - 8.5 * lines;
    const place = station ? { x: 9 } : { x: box.own / 2, "text-anchor": "middle" };
    const name = fitted(node.name, station && this.live && this.wide ? room - 62 : room, "600 14px");
    svgElement(group, "text", { ...place, y: top, class: "name" }, name);
    facts.forEach((fact, n) =>
      svgElement(group, "text", { ...place, y: top + 17 * (n + 1), class: "fact" }, fitted(shortened(fact, room), room, "12px")));
    return { group, state: svgElement(group, "g"), place, top };
  }

  // `state` is a kernel's own: the jobs that have exited, the free crew members and units, and then each station.
  show(state, touched) {
    this.spec.nodes.forEach((node, n) => {
      const { group, state: layer, place, top } = this.groups[n];
      layer.replaceChildren();
      if (node.kind === "exit") svgElement(layer, "text", { ...place, y: top + 17, class: "fact" }, `${state[0].toLocaleString("en")} exited`);
      if (node.kind !== "station") return;
      group.classList.toggle("touched", touched.includes(node.index));
      this.showStation(layer, node, state[2 + node.index]);
    });
  }

  showStation(layer, node, [waiting, jobs, atDoor, servers, [serving, blocked, down, off]]) {
    const size = this.wide ? 24 : 20, y = 38 - size / 2;
    const chip = (x, look, text, tip, width = size) => {
      const group = svgElement(layer, "g", { class: `chip ${look}` });
      svgElement(group, "title", {}, tip);
      svgElement(group, "rect", { x, y, width, height: size, rx: ["waiting", "door"].includes(look) ? 3 : size / 2 });
      svgElement(group, "text", { x: x + width / 2, y: 42 }, text);
    };
    const digits = number => String(number).slice(size > 20 ? -3 : -2);
    const places = Math.floor((this.width - 20) / (size + 2));
    let x = this.width - 8;
    if (node.servers !== null && node.servers <= Math.min(servers.length, places - 1)) {
      x -= node.servers * (size + 2) - 2;
      servers.forEach(([look, job], n) => chip(x + n * (size + 2), look, look === "down" ? "✕" : job ? digits(job) : "",
        `server ${n + 1}: ${look === "off" ? "off duty" : look}${job ? `, job ${job}` : ""}`));
    } else {  // too many to draw: one chip counts those in each state
      const counts = { off, down, blocked, serving, idle: serving + blocked + down ? 0 : node.servers === null ? "∞" : node.servers - off };
      for (const [look, count] of Object.entries(counts).filter(([, count]) => count)) {
        const width = 16 + 6.5 * String(count).length;
        chip(x -= width + 2, look, `×${count}`, `${count} ${look === "off" ? "off duty" : look}`, width);
      }
    }
    // The queue grows to the left. Those that find no room are counted in its last chip.
    const free = Math.max(Math.min(Math.floor((x - 10) / (size + 2)), jobs.length), 1);
    const named = waiting <= free ? waiting : Math.max(free - (waiting > 99 ? 2 : 1), 0);
    x -= 3;
    for (const job of jobs.slice(0, named)) chip(x -= size + 2, "waiting", digits(job), `job ${job} waits`);
    if (waiting > named) {
      const text = `+${waiting - named}`, width = Math.max(size, 7.5 * text.length + 2);
      chip(x - width - 2, "waiting", text, `${waiting} waiting in all`, width);
    }
    if (atDoor) chip(-13, "door", atDoor > 99 ? "…" : atDoor, `${atDoor} at the door`, 18);
    if (this.wide) svgElement(layer, "text", { x: this.width - 8, y: 19, "text-anchor": "end", class: "fact" }, `queue ${waiting}`);
  }
}

// The parameters matter more than the full name of their distribution.
function shortened(fact, width) {
  if (fitted(fact, width, "12px") === fact) return fact;
  return fact.replace("exponential(mean ", "exp(mean ").replace("triangular", "tri").replace("uniform", "unif").replace(/^(gaps|takes) /, "");
}
