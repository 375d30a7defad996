"""The cellular three-phase method: the Cs are grouped in cells, and only a disturbed cell is scanned.

worldviews compare tandem --kernels three-phase,examples.cellular:CellularKernel --cost
"""

from worldviews.engines import ThreePhaseEngine
from worldviews.kernels.three_phase import ThreePhaseKernel


def cell_of(step):
    """Each station is a cell. What stations share, such as a crew, is in the cell `None`."""
    if step.name in ("finish", "fail", "repair_end"):
        return step.subject.station.name
    return (
        step.subject.name if step.name in ("shift", "admit", "start", "preempt", "renege", "lose") else None
    )


class CellularEngine(ThreePhaseEngine):
    def __init__(self, model):
        super().__init__()
        self.sources, self.woken = model.sources, 0
        self.near = {name: {name} for name in model.stations}  # those that send it jobs, or get them from it
        for name, station in model.stations.items():
            for source in model.sources:
                for target in self.near.keys() & station.route_of(source).destinations:
                    self.near[name].add(target)
                    self.near[target].add(name)

    def disturbed_by(self, step):
        if step.name == "arrive":
            return self.sources[step.subject.name].destinations
        cell = cell_of(step)
        if cell is None:
            return self.cells
        return self.near[cell] if step.name in ("finish", "admit") else [cell]

    def scan(self, steps):
        if steps is None:
            self.cells, self.untested = {}, set(range(len(self.conditionals)))
            for place, conditional in enumerate(self.conditionals):
                self.cells.setdefault(cell_of(conditional), []).append(place)
        for cell in {None}.union(*map(self.disturbed_by, steps or ())) & self.cells.keys():
            self.untested.update(self.cells[cell])
            self.woken += 1
        for place in sorted(self.untested):
            yield self.conditionals[place]
            self.untested.discard(place)  # the scan has gone on, so its test has failed

    def work_counts(self):
        return {"cells_woken": self.woken}


class CellularKernel(ThreePhaseKernel):
    def __init__(self):  # it takes no `native`, since that order scans in whole passes
        super().__init__()

    def run(self, model, draws, recorder):
        self.engine = CellularEngine(model)
        super().run(model, draws, recorder)
