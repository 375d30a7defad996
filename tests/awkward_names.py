"""A model whose every name and text would be markup, mathematics or a formula somewhere."""

from worldviews import Model

SOURCE = '=1+1 "q" \\N'
STATION = "</script><b id=pwn>$x^$"
OTHER = "_a_ `b` &lt; $$ | 工場 #1;"
CREW = "<img src=x onerror=alert(1)>"
NAME = "{{ 7*7 }} </title> <!-- $\\frac$"
DESCRIPTION = "Costs $5 or $6 <script>window.pwn = 1</script> \x1b[31m"


def awkward_model():
    return Model(
        name=NAME,
        description=DESCRIPTION,
        until=12,
        crews={CREW: 1},
        sources={SOURCE: {"first": 0, "interarrival": 3, "to": STATION}},
        stations={
            STATION: {"service": 3, "capacity": 1, "to": OTHER},
            OTHER: {"service": 1, "crew": CREW, "by_source": {SOURCE: {"to": "exit"}}},
        },
    )
