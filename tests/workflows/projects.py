"""A user's project, whose inputs are spread over several folders."""

FILES = {
    "feeder/Master.dss": """new circuit.c basekv=4.16 bus1=s
redirect ..\\Library\\CODES.dss
redirect "{root}/feeder/parts/lines.dss"
new loadshape.day npts=3 minterval=1 mult=(file=parts/day.txt)
set voltagebases=[4.16]
calcv
""",
    "library/codes.dss": "new linecode.k r1=0.3 x1=0.6 r0=0.9 x0=1.9 units=km\n",
    "feeder/parts/lines.dss": "new line.a bus1=s bus2=a linecode=k length=1 units=km\n",
    "feeder/parts/day.txt": "1\n0.5\n0.7\n",
    "extra/load.dss": "new load.a bus1=a kv=4.16 kw=500 kvar=200 daily=day\n",
    "data/sun.csv": "solar\n0.2\n0.4\n0.6\n0.8\n1\n",
    "code/ratings.py": "MOST_KW = 50\n",
    "code/mine.py": """import ratings


class Steady:
    def __init__(self, kw=0):
        if kw > ratings.MOST_KW:
            raise ValueError("too much")
        self.kw = kw

    def decide(self, state):
        return {"b": (self.kw, 0)}
""",
    "study.toml": """battery = [{ name = "b", bus = "a", kva = 60, kwh = 100 }]
pv = [{ name = "p", bus = "a.1", kva = 50 }]
time = { duration = "2min" }
profiles = { load = "model", solar = { file = "data/sun.csv", step = "1min" } }
controller = { class = "code/mine.py:Steady", horizon = "1min" }
[feeder]
model = "feeder/Master.dss"
commands = ['redirect "{root}/extra/load.dss"']
""",
}


def write_project(root):
    for name, text in FILES.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text.replace("{root}", root.as_posix()), encoding="utf-8")
    return root / "study.toml"
