"""The layouts of SunSpec's older inverter models, 101 to 124, which most installed units speak."""

from cosim.hil.models import define

_STATES = """u16: St StVnd
    u32: Evt1 Evt2 EvtVnd1 EvtVnd2 EvtVnd3 EvtVnd4"""

_INTEGERS = f"""
    u16 A_SF: A AphA AphB AphC
    sf: A_SF
    u16 V_SF: PPVphAB PPVphBC PPVphCA PhVphA PhVphB PhVphC
    sf: V_SF
    i16 W_SF: W
    sf: W_SF
    u16 Hz_SF: Hz
    sf: Hz_SF
    i16 VA_SF: VA
    sf: VA_SF
    i16 VAr_SF: VAr
    sf: VAr_SF
    i16 PF_SF: PF
    sf: PF_SF
    acc32 WH_SF: WH
    sf: WH_SF
    u16 DCA_SF: DCA
    sf: DCA_SF
    u16 DCV_SF: DCV
    sf: DCV_SF
    i16 DCW_SF: DCW
    sf: DCW_SF
    i16 Tmp_SF: TmpCab TmpSnk TmpTrns TmpOt
    sf: Tmp_SF
    {_STATES}
    """

_FLOATS = f"""
    f32: A AphA AphB AphC PPVphAB PPVphBC PPVphCA PhVphA PhVphB PhVphC
    f32: W Hz VA VAr PF WH DCA DCV DCW TmpCab TmpSnk TmpTrns TmpOt
    {_STATES}
    """

# Each for a single-phase, a split-phase and a three-phase inverter.
INTEGER_MEASUREMENTS = tuple(define(number, _INTEGERS) for number in (101, 102, 103))
FLOAT_MEASUREMENTS = tuple(define(number, _FLOATS) for number in (111, 112, 113))

NAMEPLATE = define(
    120,
    """
    u16: DERTyp
    u16 WRtg_SF: WRtg
    sf: WRtg_SF
    u16 VARtg_SF: VARtg
    sf: VARtg_SF
    i16 VArRtg_SF: VArRtgQ1 VArRtgQ2 VArRtgQ3 VArRtgQ4
    sf: VArRtg_SF
    u16 ARtg_SF: ARtg
    sf: ARtg_SF
    i16 PFRtg_SF: PFRtgQ1 PFRtgQ2 PFRtgQ3 PFRtgQ4
    sf: PFRtg_SF
    u16 WHRtg_SF: WHRtg
    sf: WHRtg_SF
    u16 AhrRtg_SF: AhrRtg
    sf: AhrRtg_SF
    u16 MaxChaRte_SF: MaxChaRte
    sf: MaxChaRte_SF
    u16 MaxDisChaRte_SF: MaxDisChaRte
    sf: MaxDisChaRte_SF
    pad: Pad
    """,
)

SETTINGS = define(
    121,
    """
    u16 WMax_SF: WMax
    u16 VRef_SF: VRef
    i16 VRefOfs_SF: VRefOfs
    u16 VMinMax_SF: VMax VMin
    u16 VAMax_SF: VAMax
    i16 VArMax_SF: VArMaxQ1 VArMaxQ2 VArMaxQ3 VArMaxQ4
    u16 WGra_SF: WGra
    i16 PFMin_SF: PFMinQ1 PFMinQ2 PFMinQ3 PFMinQ4
    u16: VArAct ClcTotVA
    u16 MaxRmpRte_SF: MaxRmpRte
    u16 ECPNomHz_SF: ECPNomHz
    u16: ConnPh
    sf: WMax_SF VRef_SF VRefOfs_SF VMinMax_SF VAMax_SF VArMax_SF WGra_SF PFMin_SF
    sf: MaxRmpRte_SF ECPNomHz_SF
    """,
)

STATUS = define(
    122,
    """
    u16: PVConn StorConn ECPConn
    acc64: ActWh ActVAh ActVArhQ1 ActVArhQ2 ActVArhQ3 ActVArhQ4
    i16 VArAval_SF: VArAval
    sf: VArAval_SF
    u16 WAval_SF: WAval
    sf: WAval_SF
    u32: StSetLimMsk StActCtl
    text4: TmSrc
    u32: Tms
    u16: RtSt
    u16 Ris_SF: Ris
    sf: Ris_SF
    """,
)

CONTROLS = define(
    123,
    """
    u16: Conn_WinTms Conn_RvrtTms Conn
    u16 WMaxLimPct_SF: WMaxLimPct
    u16: WMaxLimPct_WinTms WMaxLimPct_RvrtTms WMaxLimPct_RmpTms WMaxLim_Ena
    i16 OutPFSet_SF: OutPFSet
    u16: OutPFSet_WinTms OutPFSet_RvrtTms OutPFSet_RmpTms OutPFSet_Ena
    i16 VArPct_SF: VArWMaxPct VArMaxPct VArAvalPct
    u16: VArPct_WinTms VArPct_RvrtTms VArPct_RmpTms VArPct_Mod VArPct_Ena
    sf: WMaxLimPct_SF OutPFSet_SF VArPct_SF
    """,
)

STORAGE = define(
    124,
    """
    u16 WChaMax_SF: WChaMax
    u16 WChaDisChaGra_SF: WChaGra WDisChaGra
    u16: StorCtl_Mod
    u16 VAChaMax_SF: VAChaMax
    u16 MinRsvPct_SF: MinRsvPct
    u16 ChaState_SF: ChaState
    u16 StorAval_SF: StorAval
    u16 InBatV_SF: InBatV
    u16: ChaSt
    i16 InOutWRte_SF: OutWRte InWRte
    u16: InOutWRte_WinTms InOutWRte_RvrtTms InOutWRte_RmpTms ChaGriSet
    sf: WChaMax_SF WChaDisChaGra_SF VAChaMax_SF MinRsvPct_SF ChaState_SF StorAval_SF InBatV_SF
    sf: InOutWRte_SF
    """,
)

OF_W_MAX, OF_VAR_MAX, OF_VAR_AVAILABLE = 1, 2, 3  # VArPct_Mod
LIMITS_CHARGE, LIMITS_DISCHARGE = 0b01, 0b10  # StorCtl_Mod: InWRte and OutWRte are in force
FROM_GRID = 1  # ChaGriSet
