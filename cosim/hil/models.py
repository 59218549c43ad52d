"""The register layouts of SunSpec's common model and its DER models, 701 to 713.

Point names, order and types are those of the SunSpec Alliance's DER Information Model
Specification. A test compares them with the Alliance's own definitions.
"""

from dataclasses import dataclass

MARKER = (0x5375, 0x6E53)  # "SunS"
BASE_ADDRESSES = (40000, 0, 50000)
END_ID = 0xFFFF

_SIZES = {
    **dict.fromkeys(("u16", "i16", "sf", "pad"), 1),
    **dict.fromkeys(("u32", "i32", "acc32", "f32"), 2),
    **dict.fromkeys(("u64", "acc64"), 4),
}


@dataclass(frozen=True)
class Point:
    name: str
    offset: int  # in registers, from the model's ID
    size: int
    kind: str  # a key of _SIZES, or "text"
    scale: str | None  # the point that holds its power of ten


@dataclass(frozen=True, eq=False)
class Model:
    id: int
    points: dict[str, Point]

    @property
    def size(self) -> int:
        return sum(point.size for point in self.points.values())


def define(number: int, layout: str) -> Model:
    """Each line of `layout` is `kind [scale factor]: names`, in register order."""
    points, offset = {}, 0
    for line in ["u16: ID L", *layout.strip().splitlines()]:
        head, names = line.split(":")
        kind, *scale = head.split()
        kind, size = (kind, _SIZES[kind]) if kind in _SIZES else ("text", int(kind[4:]))
        for name in names.split():
            points[name] = Point(name, offset, size, kind, scale[0] if scale else None)
            offset += size
    return Model(number, points)


def _phase(this: int, following: int) -> str:
    return f"""i16 W_SF: WL{this}
        i16 VA_SF: VAL{this}
        i16 Var_SF: VarL{this}
        i16 PF_SF: PFL{this}
        i16 A_SF: AL{this}
        u16 V_SF: VL{this}L{following} VL{this}
        u64 TotWh_SF: TotWhInjL{this} TotWhAbsL{this}
        u64 TotVarh_SF: TotVarhInjL{this} TotVarhAbsL{this}"""


COMMON = define(
    1,
    """
    text16: Mn Md
    text8: Opt Vr
    text16: SN
    u16: DA
    pad: Pad
    """,
)

MEASUREMENT = define(
    701,
    f"""
    u16: ACType St InvSt ConnSt
    u32: Alrm DERMode
    i16 W_SF: W
    i16 VA_SF: VA
    i16 Var_SF: Var
    i16 PF_SF: PF
    i16 A_SF: A
    u16 V_SF: LLV LNV
    u32 Hz_SF: Hz
    u64 TotWh_SF: TotWhInj TotWhAbs
    u64 TotVarh_SF: TotVarhInj TotVarhAbs
    i16 Tmp_SF: TmpAmb TmpCab TmpSnk TmpTrns TmpSw TmpOt
    {_phase(1, 2)}
    {_phase(2, 3)}
    {_phase(3, 1)}
    u16: ThrotPct
    u32: ThrotSrc
    sf: A_SF V_SF Hz_SF W_SF PF_SF VA_SF Var_SF TotWh_SF TotVarh_SF Tmp_SF
    text32: MnAlrmInfo
    """,
)

CAPACITY = define(
    702,
    """
    u16 W_SF: WMaxRtg WOvrExtRtg
    u16 PF_SF: WOvrExtRtgPF
    u16 W_SF: WUndExtRtg
    u16 PF_SF: WUndExtRtgPF
    u16 VA_SF: VAMaxRtg
    u16 Var_SF: VarMaxInjRtg VarMaxAbsRtg
    u16 W_SF: WChaRteMaxRtg WDisChaRteMaxRtg
    u16 VA_SF: VAChaRteMaxRtg VADisChaRteMaxRtg
    u16 V_SF: VNomRtg VMaxRtg VMinRtg
    u16 A_SF: AMaxRtg
    u16 PF_SF: PFOvrExtRtg PFUndExtRtg
    u16 S_SF: ReactSusceptRtg
    u16: NorOpCatRtg AbnOpCatRtg
    u32: CtrlModes
    u16: IntIslandCatRtg
    u16 W_SF: WMax WMaxOvrExt
    u16 PF_SF: WOvrExtPF
    u16 W_SF: WMaxUndExt
    u16 PF_SF: WUndExtPF
    u16 VA_SF: VAMax
    u16 Var_SF: VarMaxInj VarMaxAbs
    u16 W_SF: WChaRteMax WDisChaRteMax
    u16 VA_SF: VAChaRteMax VADisChaRteMax
    u16 V_SF: VNom VMax VMin
    u16 A_SF: AMax
    u16 PF_SF: PFOvrExt PFUndExt
    u16: IntIslandCat
    sf: W_SF PF_SF VA_SF Var_SF V_SF A_SF S_SF
    """,
)

ENTER_SERVICE = define(
    703,
    """
    u16: ES
    u16 V_SF: ESVHi ESVLo
    u32 Hz_SF: ESHzHi ESHzLo
    u32: ESDlyTms ESRndTms ESRmpTms ESDlyRemTms
    sf: V_SF Hz_SF
    """,
)

CONTROLS = define(
    704,
    """
    u16: PFWInjEna PFWInjEnaRvrt
    u32: PFWInjRvrtTms PFWInjRvrtRem
    u16: PFWAbsEna PFWAbsEnaRvrt
    u32: PFWAbsRvrtTms PFWAbsRvrtRem
    u16: WMaxLimPctEna
    u16 WMaxLimPct_SF: WMaxLimPct WMaxLimPctRvrt
    u16: WMaxLimPctEnaRvrt
    u32: WMaxLimPctRvrtTms WMaxLimPctRvrtRem
    u16: WSetEna WSetMod
    i32 WSet_SF: WSet WSetRvrt
    i16 WSetPct_SF: WSetPct WSetPctRvrt
    u16: WSetEnaRvrt
    u32: WSetRvrtTms WSetRvrtRem
    u16: VarSetEna VarSetMod VarSetPri
    i32 VarSet_SF: VarSet VarSetRvrt
    i16 VarSetPct_SF: VarSetPct VarSetPctRvrt
    u16: VarSetEnaRvrt
    u32: VarSetRvrtTms VarSetRvrtRem
    u16: WRmp WRmpRef VarRmp AntiIslEna
    sf: PF_SF WMaxLimPct_SF WSet_SF WSetPct_SF VarSet_SF VarSetPct_SF
    u16 PF_SF: PFWInj.PF
    u16: PFWInj.Ext
    u16 PF_SF: PFWInjRvrt.PF
    u16: PFWInjRvrt.Ext
    u16 PF_SF: PFWAbs.PF
    u16: PFWAbs.Ext
    u16 PF_SF: PFWAbsRvrt.PF
    u16: PFWAbsRvrt.Ext
    """,
)

STORAGE = define(
    713,
    """
    u16 WH_SF: WHRtg WHAvail
    u16 Pct_SF: SoC SoH
    u16: Sta
    sf: WH_SF Pct_SF
    """,
)

# Values of the enumerations in CONTROLS.
W_MAX_PCT, WATTS = 0, 1  # WSetMod; VarSetMod has W_MAX_PCT too
VAR_MAX_PCT, VAR_AVAIL_PCT, VA_MAX_PCT, VARS = 1, 2, 3, 4  # VarSetMod
ACTIVE_FIRST, REACTIVE_FIRST = 0, 1  # VarSetPri
OVER_EXCITED, UNDER_EXCITED = 0, 1  # Ext; an over-excited inverter injects vars
