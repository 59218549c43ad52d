"""Make the manual's plots and diagrams again: python -m docs.pictures.draw"""

import shutil
import tempfile
import tomllib
from html import escape
from pathlib import Path

from tests.manual import follow

HERE = Path(__file__).resolve().parent
BLUE, GREEN, GREY = "#dcebf7", "#e0f0dc", "#f0f0f0"
PACKAGES = {
    "federates": "The broker, controller and plant as programs",
    "cosim.cli": "The commands",
    "cosim.workflows": "The public Python functions",
    "cosim.federation": "Messages, link faults, and starting the federates",
    "cosim.results": "Run folders and reports",
    "cosim.hil": "The gateway to real inverters",
    "cosim.dispatch": "The controller and its methods",
    "cosim.plants": "The plant and its engines",
    "cosim.balanced": "Relaxations of balanced feeders",
    "cosim.case": "A scenario with its feeder and devices",
    "cosim.fleets": "Devices from tables and rules",
    "cosim.devices": "The physics of batteries, PV and EVs",
    "cosim.network": "The feeder, its readers and the power flow",
    "cosim.scenario": "The scenario file, profiles and forecasts",
    "cosim.signals": "What the plant and the controller exchange",
}


def text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:g}" y="{y:g}"{style}>{escape(words)}</text>'


def box(x: float, y: float, width: float, fill: str, title: str, *lines: str) -> list[str]:
    size = f'x="{x:g}" y="{y:g}" width="{width:g}" height="{26 + 17 * len(lines)}"'
    return [
        f'<rect {size} rx="5" fill="{fill}" stroke="#555"/>',
        text(x + width / 2, y + 18, title, ' font-weight="bold"'),
        *(text(x + width / 2, y + 35 + 17 * row, line) for row, line in enumerate(lines)),
    ]


def arrow(path: str) -> str:
    return f'<path d="{path}" fill="none" stroke="#333" stroke-width="1.5" marker-end="url(#tip)"/>'


def svg(width: int, height: int, parts: list[str]) -> str:
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}"',
            f' viewBox="0 0 {width} {height}" font-family="Arial, Helvetica, sans-serif"',
            ' font-size="13" text-anchor="middle">',
            '<marker id="tip" markerWidth="7" markerHeight="6" refX="7" refY="3" orient="auto">',
            '<path d="M0 0L7 3L0 6z" fill="#333"/></marker>',
            '<rect width="100%" height="100%" fill="white"/>',
            *parts,
            "</svg>\n",
        ]
    )


def loop() -> str:
    controller = (
        "Updates its model of the feeder",
        "Plans the whole horizon",
        "Sends the first step",
    )
    plant = (
        "Applies what the devices can do",
        "Solves the power flow",
        "Updates the stored energy",
    )
    parts = [
        *box(210, 10, 300, GREY, "Scenario", "Feeder, devices, profiles, limits and objective"),
        arrow("M210 32H125V100"),
        text(82, 72, "Forecasts"),
        arrow("M510 32H595V100"),
        text(656, 64, "Actual load, sun"),
        text(656, 81, "and events"),
        *box(10, 100, 230, BLUE, "Controller", *controller),
        *box(480, 100, 230, GREEN, "Plant", *plant),
        arrow("M240 116H480"),
        text(360, 108, "Set-points: P, Q and tap positions"),
        text(360, 143, "Once a step, over HELICS", ' font-style="italic" fill="#555"'),
        arrow("M480 161H240"),
        text(360, 179, "Voltages, powers, states of charge"),
        arrow("M595 177V215"),
        *box(480, 215, 230, GREY, "Run folder", "Tables, summary and report"),
    ]
    return svg(720, 268, parts)


def code() -> str:
    """The layers that import-linter enforces, read from its contract."""
    project = tomllib.loads((HERE.parents[1] / "pyproject.toml").read_text("utf-8"))
    contracts = project["tool"]["importlinter"]["contracts"]
    layers = next(each["layers"] for each in contracts if each["type"] == "layers")
    fills = {"cosim.dispatch": BLUE, "cosim.plants": GREEN}
    bottom = 49 * len(layers) + 4
    parts = [
        arrow(f"M36 10V{bottom}"),
        text(
            -bottom / 2, 24, "A package imports only from rows below it", ' transform="rotate(-90)"'
        ),
    ]
    for row, layer in enumerate(layers):
        names = layer.split(" | ")
        pitch = 506 / len(names)
        for column, name in enumerate(names):
            place = (54 + column * pitch, 10 + 49 * row, pitch - 6)
            parts += box(*place, fills.get(name, GREY), name, PACKAGES[name])
    return svg(564, bottom + 10, parts)


DIAGRAMS = {"loop.svg": loop, "code.svg": code}

if __name__ == "__main__":
    for name, diagram in DIAGRAMS.items():
        (HERE / name).write_text(diagram(), "utf-8")
    with tempfile.TemporaryDirectory() as folder:
        follow(HERE.parent / "tutorial.md", Path(folder))
        for plot in Path(folder).glob("*.png"):
            shutil.copy(plot, HERE)
