"""Run folders for the report's tests, written by the real plant and recorder."""

import html
import json
import re

import cosim

NAMES = ["<script>document.title='run'</script>", "=1+1", "<b>x</b> %{y} $a$ &amp;"]
# A ring with no coordinates, a switch that is open and a dead bus behind another.
MODEL = """
new circuit.ring basekv=12.47 bus1=head
new linecode.c r1=0.4 x1=0.5 r0=0.9 x0=1.4 units=km
new line.a bus1=head bus2=mid linecode=c length=3 units=km
new line.b bus1=mid bus2=end linecode=c length=2 units=km
new line.c bus1=mid bus2=<i>side linecode=c length=1 units=km
new line.d bus1=<i>side bus2=end linecode=c length=4 units=km
new line.e bus1=end bus2=dead switch=yes
new load.one bus1=end kv=12.47 kw=2500 kvar=900
new load.two bus1=<i>side.1 phases=1 kv=7.2 kw=500 kvar=100
set voltagebases=[12.47]
calcvoltagebases
open line.e 1
"""


def ring_scenario(folder):
    (folder / "ring.dss").write_text(MODEL)
    one, two, three = map(json.dumps, NAMES)
    path = folder / "ring.toml"
    path.write_text(f"""
        battery = [
            {{ name = {one}, bus = "end", kva = 300, kwh = 600 }},
            {{ name = {two}, bus = "mid.2", kva = 100, kwh = 200 }},
        ]
        pv = [{{ name = {three}, bus = "end", kva = 400 }}]
        feeder.model = "ring.dss"
        profiles.load = {{ synthetic = "cloudy", scale = 1.5 }}
        profiles.solar = {{ synthetic = "cloudy" }}
        controller = {{ method = "local", horizon = "20min" }}
    """)
    return path


def dispatched(scenario, out, *overrides):
    return cosim.dispatch_once(scenario, out=out, overrides=overrides, report=False)


def ended_early(run, steps, status, error=None):
    """Make a finished run's folder what it was after some steps."""
    path = run.path / "steps.csv"
    path.write_text("".join(path.read_text().splitlines(keepends=True)[: steps + 1]))
    summary = run.summary | {"status": status, "error": error}
    (run.path / "summary.json").write_text(json.dumps(summary))
    return run.path


def words(path):
    """The page's text, without its scripts and style."""
    body = path.read_text("utf-8").split("<body>")[1].split("<script")[0]
    return html.unescape(re.sub(r"<[^>]+>", " ", body))
