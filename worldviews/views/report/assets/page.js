// Starts the page: the two networks, the stepper, the tabs and the diagrams.

const data = JSON.parse(byId("data").textContent);
// Programs declare no network.
const networks = data.network ? [new Network(byId("overview"), data.network, false), new Network(byId("live"), data.network, true)] : [];
networks.forEach(network => network.draw());
const stepper = new Stepper(data, networks[1]);

let drawnWidth = byId("live").offsetWidth;
addEventListener("resize", () => {
  if (drawnWidth === byId("live").offsetWidth) return;
  drawnWidth = byId("live").offsetWidth;
  networks.forEach(network => network.draw());
  stepper.render();
});

for (const heading of document.querySelectorAll("#statistics th")) {
  if (heading.textContent !== "exact") continue;
  for (const row of heading.closest("table").rows) row.cells[heading.cellIndex].classList.add("exact");
}

const tabs = [...document.querySelectorAll("[role=tab]")];
function openTab(chosen) {
  for (const tab of tabs) {
    tab.setAttribute("aria-selected", tab === chosen);
    byId(tab.getAttribute("aria-controls")).hidden = tab !== chosen;
  }
  // A diagram wider than its frame opens where it begins.
  const frame = [...document.querySelectorAll(".diagram")].find(diagram => diagram.offsetWidth);
  if (!frame) return;
  const start = frame.querySelector("[data-node]").getBoundingClientRect();
  frame.scrollLeft += start.left + start.width / 2 - frame.getBoundingClientRect().left - frame.clientWidth / 2;
}

for (const svg of document.querySelectorAll(".diagram svg")) {
  // It may shrink to fit, or grow, but only so far that its labels stay legible.
  const width = svg.width.baseVal.value;
  svg.style.width = `clamp(${width * 0.8}px, 100%, ${width * 1.1}px)`;
  svg.addEventListener("pointerover", event => {
    const node = event.target.closest("[data-node]")?.dataset.node, near = new Set([node]);
    for (const edge of svg.querySelectorAll("[data-ends]")) {
      const ends = edge.dataset.ends.split(" "), own = ends.includes(node);
      if (own) ends.forEach(end => near.add(end));
      edge.classList.toggle("dimmed", Boolean(node) && !own);
    }
    for (const other of svg.querySelectorAll("[data-node]")) {
      other.classList.toggle("dimmed", Boolean(node) && !near.has(other.dataset.node));
    }
  });
}

for (const tab of tabs) tab.onclick = () => openTab(tab);
openTab(tabs[0]);
