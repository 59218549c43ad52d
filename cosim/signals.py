"""What passes between plant, controller and run folder. Power is positive into the grid.

Arrays follow the order of the case: `Fleet.terminals`, `Fleet.stores`, `Fleet.devices`,
`Feeder.nodes`, `Feeder.loads` and `Feeder.monitors`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from cosim.arrays import Bools, Complexes, Floats


@dataclass(frozen=True)
class Conditions:
    """Load, sun and the other profiles over some steps, true or forecast. Rows are steps."""

    load: Floats  # (steps, loads) multiplier of each load's nominal power
    solar: Floats  # (steps, PVs) available share of each PV's kw
    series: Mapping[str, Floats] = field(default_factory=dict)  # price, head_p_kw, ...


@dataclass(frozen=True)
class Measurement:
    """The plant's state at the start of a step, and its readings from the step before."""

    step: int
    soc: Floats  # per store
    in_service: Bools  # per device
    settings: Mapping[str, float] = field(default_factory=dict)  # see `Case.feeder_at`
    load: Floats | None = None  # multiplier per load that no profile foresees; NaN for the rest
    voltage_pu: Floats | None = None  # per monitor
    p_kw: Floats | None = None  # per terminal, as realised
    q_kvar: Floats | None = None
    head_p_kw: float | None = None
    peak_kw: float | None = None  # the highest head power of the run so far
    source_pu: Complexes | None = None  # in this step, as `Feeder.source_pu`; None: the model's
    # These three are sent under [sensors] only.
    head_q_kvar: float | None = None
    available_kw: Floats | None = None  # per device: what the sun offered it
    meter_kw: Floats | None = None  # per load: a meter's late mean, in the step that it arrives
    # Subscribed prices and targets: the value in this step, and in any after it that are known.
    series: Mapping[str, Floats] = field(default_factory=dict)
    positions: Mapping[str, int] = field(default_factory=dict)  # of dispatched taps and capacitors
    stuck: Sequence[str] = ()  # those that are known to follow no command


@dataclass(frozen=True)
class Setpoints:
    """Commanded power per terminal, for one step."""

    step: int
    p_kw: Floats
    q_kvar: Floats
    positions: Mapping[str, int] = field(default_factory=dict)  # by unit; the others stay


@dataclass(frozen=True)
class Decision:
    """The controller's answer for one step. What was not computed is None."""

    setpoints: Setpoints
    status: str
    note: str = ""  # in words: why a fallback, or which limits cannot be met
    predicted_pu: Floats | None = None  # per node, to ground, from the controller's model
    objective: float | None = None
    lower_bound: float | None = None
    gap_percent: float | None = None
    solve_seconds: float | None = None
    figures: Mapping[str, float] = field(default_factory=dict)  # further columns of steps.csv
    estimated_pu: Floats | None = None  # per monitor, under [sensors]: in the step before
    deviation_pu: Floats | None = None  # the standard deviation of that


@dataclass(frozen=True)
class Outcome:
    """What the plant did with one step's set-points."""

    step: int
    p_kw: Floats  # per terminal, after clipping
    q_kvar: Floats
    soc: Floats  # per store, at the step's end
    node_pu: Floats  # per node, to ground
    monitor_pu: Floats  # per monitor: the voltages that limits apply to; NaN where de-energised
    losses_kw: float
    head_p_kw: float  # positive into the feeder
    head_q_kvar: float
    curtailed_kw: float
    loading_pu: float | None = None  # the highest current over its rating, with thermal limits
    most_loaded: str = ""  # the conductor behind `loading_pu`
    settings: Mapping[str, float] = field(default_factory=dict)
    available_kw: Floats | None = None  # per device: what the sun offered it
    shortfall_kwh: Floats | None = None  # per store: what a session that ended went without
    unbalance: Floats | None = None  # per row of `Limits.unbalance`
    tap_operations: int = 0
    capacitor_operations: int = 0
    tripped: int | None = None  # devices that were off on voltage; None where none can trip
    positions: Mapping[str, int] = field(default_factory=dict)  # of dispatched taps and capacitors
    source_pu: Complexes | None = None  # as `Feeder.source_pu`; None where it is the model's own
    series: Mapping[str, float] = field(default_factory=dict)  # subscribed prices and targets
