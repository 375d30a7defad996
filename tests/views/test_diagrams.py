"""`worldviews show`, and the pictures that need no Graphviz."""

import html
import re
from itertools import combinations
from xml.etree import ElementTree

import pytest
from awkward_names import OTHER, SOURCE, STATION, awkward_model
from rich.cells import cell_len

import worldviews
from worldviews.harness.fuzz.generating import generate_model
from worldviews.views.diagrams import describe, draw

KINDS = ("event-graph", "activity-cycle", "process-flow", "network")
SVG = "{http://www.w3.org/2000/svg}"


def edges(model, kind):
    diagram = draw(model, kind)
    names = {
        key: node.lines[0] if kind != "activity-cycle" else " ".join(key[:2]).strip()
        for key, node in diagram._nodes.items()
    }
    return {(names[edge.tail], names[edge.head]) for edge in diagram._edges.values()}


def test_activity_cycle_of_a_single_queue():
    assert edges("mm1", "activity-cycle") == {
        *[("outside", "arrive customers"), ("arrive customers", "queue desk")],
        *[("queue desk", "serve desk"), ("serve desk", "outside")],
        *[("idle desk", "serve desk"), ("serve desk", "idle desk")],
        *[("gate customers", "arrive customers"), ("arrive customers", "gate customers")],
    }


def test_process_flow_of_the_machine_center():
    assert edges("machine-center", "process-flow") == {
        *[("generate parts", "seize center"), ("seize center", "hold"), ("hold", "release center")],
        *[("release center", "exit"), ("hold", "scrapped"), ("fail", "hold")],
        *[("center is up", "fail"), ("fail", "repair"), ("repair", "center is up")],
    }


def test_dot_and_mermaid(cli):
    _, dot, _ = cli("show", "tandem", "--as", "network")
    assert '  n1 [label="first\\n2 servers\\nexponential(mean 1.5)", shape=box' in dot
    assert '  n1 -> n2 [label="60%"];' in dot
    _, mermaid, _ = cli("show", "machine-center", "--as", "event-graph", "--format", "mermaid")
    assert mermaid.startswith("flowchart LR\n")
    assert mermaid.count('-.->|"cancel"|') == 1


def test_english(cli):
    status, out, _ = cli("show", "tandem-breakdowns")
    text = " ".join(out.split())
    assert status == 0
    assert "Each server fails after serving for a Weibull time (shape 1.5 and scale 120)." in text
    assert "A repair lasts 12.5 and needs a member of fitters. An interrupted job is scrapped." in text
    assert "goes to second with probability 0.6 or leaves the system with probability 0.4." in describe(
        "tandem"
    )


def boxes(svg):
    for group in ElementTree.fromstring(svg).iterfind(f"{SVG}g"):
        for shape in group:
            size = {key: float(value) for key, value in shape.items() if re.fullmatch(r"-?\d+", value)}
            if shape.tag == f"{SVG}ellipse":
                yield size["cx"] - size["rx"], size["cy"] - size["ry"], 2 * size["rx"], 2 * size["ry"]
            elif shape.tag == f"{SVG}rect":
                yield size["x"], size["y"], size["width"], size["height"]


@pytest.mark.parametrize("seed", range(8))
def test_no_nodes_or_labels_overlap(seed):
    model = generate_model(seed)
    assert all(name in describe(model) for name in [*model.sources, *model.stations, *model.crews])
    for kind in KINDS:
        diagram = draw(model, kind)
        svg = diagram.to_svg(width=10**5 * (seed % 2))
        assert svg.count("data-node") == len(diagram._nodes) and svg.count("data-ends") == len(diagram._edges)
        for (x, y, w, h), (x2, y2, w2, h2) in combinations(boxes(svg), 2):
            assert x + w <= x2 or x2 + w2 <= x or y + h <= y2 or y2 + h2 <= y


@pytest.mark.parametrize("kind", KINDS)
def test_names_stay_text(kind):
    diagram = draw(awkward_model(), kind)
    in_svg = [text.text for text in ElementTree.fromstring(diagram.to_svg()).iter(f"{SVG}text")]
    quoted = re.findall(r'label="((?:[^"\\]|\\.)*)"', diagram.to_dot())
    in_dot = [html.unescape(re.sub(r"\\([^n])", r"\1", label)) for label in quoted]
    labels = re.findall(r'"([^"]*)"', diagram.to_mermaid())
    assert not re.search(r"[<>&$`|\\]|_a_", "".join(labels).replace("<br>", ""))
    in_mermaid = [re.sub(r"#(\d+);", lambda code: chr(int(code[1])), label) for label in labels]
    for texts in (in_svg, in_dot, in_mermaid):
        assert all(any(name in text for text in texts) for name in (SOURCE, STATION, OTHER))


def test_mermaid_finds_no_icon_line_break_or_formula_in_a_name():
    name = "fa:fa-user a\\nb $$x$$"
    model = worldviews.Model(sources={"a": {"to": name}}, stations={name: {"service": 1}})
    resolved = re.sub(r"#(\d+);", lambda code: chr(int(code[1])), draw(model).to_mermaid())
    assert not re.search(r"fa:fa-|\\n|\$\$.*\$\$", resolved)
    assert name in resolved.replace("\u2060", "")


def test_a_picture_of_thousands_of_long_edges_is_refused():
    breakdown = {"uptime": 5, "repair": 1}
    stations = {f"s{n}": {"service": 1, "to": f"s{n + 1}", "breakdown": breakdown} for n in range(200)}
    model = worldviews.Model(sources={"a": {"to": "s0"}}, stations=stations | {"s200": {"service": 1}})
    assert draw(model, "event-graph").to_dot().count("\\ns199") == 5
    with pytest.raises(worldviews.ModelError, match="DOT"):
        draw(model, "event-graph").to_svg()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--as", "eventgraph"], 'did you mean "event-graph"'),
        (["--as", "mermaid"], "--format mermaid"),
        (["--as", "network", "--format", "png"], "dot, mermaid, svg"),
        (["--format", "dot"], "is for a diagram"),
    ],
)
def test_bad_options(cli, arguments, words):
    status, out, err = cli("show", "mm1", *arguments)
    assert (status, out) == (2, "")
    assert words in err


def test_mermaid_warns_beyond_its_500_edges(cli, tmp_path):
    for size, warned in ((499, False), (500, True)):
        stations = {f"s{n}": {"service": 1, "to": f"s{n + 1}"} for n in range(size - 1)}
        model = worldviews.Model(
            sources={"a": {"to": "s0"}}, stations=stations | {f"s{size - 1}": {"service": 1}}
        )
        model.save(tmp_path / "line.toml")
        status, out, err = cli("show", str(tmp_path / "line.toml"), "--as", "network", "--format", "mermaid")
        assert (status, out.count("-->")) == (0, size + 1)
        assert ("warning: the diagram has 501 edges" in err) == warned


def test_a_long_label_is_wrapped_and_loses_nothing():
    pools = {"jetties of the north quay": 2, "tugs of the harbour master": 3}
    name = "x" * 50 + "港" * 30
    model = worldviews.Model(
        pools=pools, sources={"a": {"to": name}}, stations={name: {"servers": 1, "service": 1, "take": pools}}
    )
    texts = [text.text for text in ElementTree.fromstring(draw(model).to_svg()).iter(f"{SVG}text")]
    assert "take 2 of jetties of the north quay, 3 of tugs of the harbour master" in " ".join(texts)
    assert name in "".join(texts)
    assert max(map(cell_len, texts)) <= 44


@pytest.mark.parametrize("name", ["port", "urgent-care", "tandem-breakdowns", "able-and-baker"])
def test_in_english_a_duration_lasts_and_only_units_are_taken(name):
    text = describe(name)
    assert "service lasts" in text
    assert text.count(" takes ") == text.count("To start, a job takes ")
