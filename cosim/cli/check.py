"""`cosim check`."""

import json
import math
from collections.abc import Mapping
from typing import Annotated, Any

import typer

from cosim.cli.options import AsJson, Overrides

_ELEMENTS = ("sources", "lines", "transformers", "capacitors", "reactors", "loads", "generators")


def command(
    source: Annotated[
        str,
        typer.Argument(
            metavar="MODEL_OR_SCENARIO", help="A .dss, a .glm, a scenario file, or a bundled name."
        ),
    ],
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Read a feeder, say what it holds, and compare the controller's model with the engine."""
    from cosim.workflows.check import check

    row = check(source, overrides=overrides).to_dict("records")[0]
    if as_json:
        print(json.dumps({key: None if value != value else value for key, value in row.items()}))
    else:
        print(_in_words(row))
    if not row["agrees"]:
        raise typer.Exit(1)


def _in_words(row: Mapping[Any, Any]) -> str:
    shape = "radial" if row["radial"] else "meshed"
    verdict = "within" if row["max_voltage_error_pu"] <= row["tolerance_pu"] else "ABOVE"
    lines = {
        "Feeder": f"{row['name']}, {shape}, {row['frequency_hz']:g} Hz ({row['model']})",
        "Size": f"{row['buses']:,} buses, {row['nodes']:,} nodes",
        "Elements": ", ".join(f"{kind} {row[kind]:,}" for kind in _ELEMENTS if row[kind]),
        "Devices": f"batteries {row['batteries']}, PVs {row['pvs']}"
        + f", EVs {row['evs']}" * bool(row["evs"]),
        "Nominal load": f"{row['head_p_kw']:,.1f} kW and {row['head_q_kvar']:,.1f} kvar at the"
        f" head, {row['losses_kw']:,.1f} kW lost",
        "Voltages": f"{row['v_min_pu']:.4f} to {row['v_max_pu']:.4f} p.u. with the devices off",
        "Model error": f"{row['max_voltage_error_pu']:.1e} p.u. against {row['engine']},"
        f" {verdict} the tolerance of {row['tolerance_pu']:.0e}",
    }
    if math.isnan(row["v_min_pu"]):
        lines["Voltages"] = "none is limited"
    if not math.isnan(error := row["as_written_error_pu"]):
        lines["As written"] = f"{error:.1e} p.u. over a day of the model's own shapes and devices"
    if not row["agrees"]:
        lines["Verdict"] = "FAILED; the warnings say why"
    table = [f"{label:<14}{text}" for label, text in lines.items()]
    from cosim.scenario.readings import in_words

    table += in_words(row["profiles"])
    return "\n".join([*table, *(f"warning: {text}" for text in row["warnings"])])
