// Starts the report's page. Begin at the four calls at the end.
//
// The page has one script, which is network.js, stepper.js and this file joined together. The others provide
// `Network`, which draws the model's stations, `Stepper`, which plays the kernels' recorded steps, and
// `byId`, which is short for `document.getElementById`.
//
// This file also handles the diagrams, which arrive as finished SVG. In those, each node has its number in
// `data-node`, and each edge has the numbers of its two nodes in `data-ends`.

// The network is drawn twice: as an overview of the model, and "live" with the stepper's jobs and servers.
function startStepper(data) {
  let overview = null;
  let live = null;
  if (data.network) {  // A model that is written in Python declares no stations, and so has no network.
    overview = new Network(byId("overview"), data.network, { live: false });
    live = new Network(byId("live"), data.network, { live: true });
  }
  overview?.draw();
  live?.draw();
  const stepper = new Stepper(data, live);

  // The networks' layout and the wrapping of the stepper's lines both depend on the width of the page.
  let drawnWidth = byId("stepper").offsetWidth;
  addEventListener("resize", () => {
    if (drawnWidth === byId("stepper").offsetWidth) return;
    drawnWidth = byId("stepper").offsetWidth;
    overview?.draw();
    live?.draw();
    stepper.reserveRoom();  // This sizes its lists anew, so that the page does not jump between steps.
    stepper.render();
  });
}

// Gives the columns of exact values from queueing theory their own style.
function markExactColumns() {
  for (const heading of document.querySelectorAll("#statistics th")) {
    if (heading.textContent !== "exact") continue;
    for (const row of heading.closest("table").rows) row.cells[heading.cellIndex].classList.add("exact");
  }
}

function startDiagram(svg) {
  // The diagram fills its frame, but stays near its natural width so that its labels are legible.
  const width = svg.width.baseVal.value;
  svg.style.width = `clamp(${width * 0.8}px, 100%, ${width * 1.1}px)`;
  svg.addEventListener("pointerover", event => {
    const node = event.target.closest("[data-node]");
    if (node) highlightNode(svg, node.dataset.node);
    else svg.querySelectorAll(".dimmed").forEach(element => element.classList.remove("dimmed"));
  });
}

// Dims everything but one node, its edges and its neighbours.
function highlightNode(svg, number) {
  const near = new Set([number]);
  for (const edge of svg.querySelectorAll("[data-ends]")) {
    const ends = edge.dataset.ends.split(" ");
    const touchesNode = ends.includes(number);
    if (touchesNode) ends.forEach(end => near.add(end));
    edge.classList.toggle("dimmed", !touchesNode);
  }
  for (const node of svg.querySelectorAll("[data-node]")) {
    node.classList.toggle("dimmed", !near.has(node.dataset.node));
  }
}

function startTabs() {
  const tabs = [...document.querySelectorAll("[role=tab]")];
  function open(chosen) {
    for (const tab of tabs) {
      tab.setAttribute("aria-selected", tab === chosen);
      byId(tab.getAttribute("aria-controls")).hidden = tab !== chosen;
    }
    // A hidden diagram has no width and cannot be scrolled, so each is scrolled when its tab is opened.
    const visible = [...document.querySelectorAll(".diagram")].find(frame => frame.offsetWidth > 0);
    if (visible) centreFirstNode(visible);
  }
  for (const tab of tabs) tab.onclick = () => open(tab);
  open(tabs[0]);
}

// If a diagram is wider than its frame, this scrolls its first node to the middle.
function centreFirstNode(frame) {
  const node = frame.querySelector("[data-node]").getBoundingClientRect();
  const middleOfNode = node.left + node.width / 2;
  const middleOfFrame = frame.getBoundingClientRect().left + frame.clientWidth / 2;
  frame.scrollLeft += middleOfNode - middleOfFrame;
}

startStepper(JSON.parse(byId("data").textContent));
markExactColumns();
document.querySelectorAll(".diagram svg").forEach(startDiagram);
startTabs();
