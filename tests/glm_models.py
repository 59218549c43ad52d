"""Small GLM models, and the comparison of a case's feeder with a running engine."""

from pathlib import Path

import numpy as np

from cosim.network import quantities
from cosim.network.powerflow import PowerFlow

VILLAGE = Path(__file__).with_name("village.glm")

SPUR = """\
clock {
  timezone PST+8PDT;
  starttime '2001-01-10 06:00:00';
  stoptime '2001-01-10 06:00:01';
}
module powerflow;
object meter { name grid; bustype SWING; phases ABCN; nominal_voltage 7200; }
object line_configuration { name wire; z11 0.5+1j; z22 0.5+1j; z33 0.5+1j; }
object overhead_line { name l1; from grid; to farm; phases ABCN; length 15840; configuration wire; }
object load { name farm; phases ABCN; nominal_voltage 7200; constant_power_A 300000+90000j; }
"""
# The pump draws 100 kW in the first minute of an hour, 200 kW in the second, and so on.
SCHEDULE = """\
schedule ramp {
  0 * * * * 1;
  1 * * * * 2;
  2 * * * * 3;
  3-59 * * * * 4;
}
object load {
  name pump; parent farm; phases ABCN; nominal_voltage 7200;
  base_power_B ramp*100000; power_fraction_B 1; power_pf_B 1;
}
"""
HOUSE = """\
module residential {
  implicit_enduses NONE;
}
object transformer_configuration {
  name can; connect_type SINGLE_PHASE_CENTER_TAPPED; power_rating 25; powerC_rating 25;
  primary_voltage 7200; secondary_voltage 120; impedance 0.01+0.02j;
}
object transformer { name service; from farm; to home; phases CS; configuration can; }
object triplex_meter { name home; phases CS; nominal_voltage 120; }
object house {
  parent home; floor_area 2000; heating_system_type RESISTANCE;
  heating_setpoint 70; cooling_setpoint 85; air_temperature 68;
}
"""


def errors_against_model(case, engine, load, p_kw, q_kvar, seconds=60):
    """Solve a step; return its flow and the model's errors in voltage, losses and head power."""
    flow = engine.solve(load, p_kw, q_kvar, seconds)
    if flow.load is not None:
        load = np.where(np.isnan(flow.load), load, flow.load)
    feeder = case.feeder_at(engine.settings())
    injection = (p_kw + 1j * q_kvar)[None] / 1e3
    voltages = PowerFlow(feeder, case.fleet.ports).solve(load[None], injection)[0]
    head = flow.head_p_kw + 1j * flow.head_q_kvar
    return flow, (
        abs(voltages - flow.voltages).max(),
        abs(quantities.losses(feeder, voltages) * 1e3 - flow.losses_kw),
        abs(quantities.head_power(feeder, voltages) * 1e3 - head),
    )


def batteries(*buses):
    return [{"name": f"b{n}", "bus": bus, "kva": 30, "kwh": 30} for n, bus in enumerate(buses)]
