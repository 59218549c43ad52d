"""The scratch copy of a model, and how it differs from the user's files."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from cosim.network.gridlabd.modules import Modules


@dataclass
class Staged:
    """A model's files under scratch names; `MASTER` is the one to load."""

    MASTER = "model0.glm"

    texts: dict[str, str] = field(default_factory=dict)
    data: dict[str, Path] = field(default_factory=dict)  # players' files, weather and the like
    origins: dict[str, Path] = field(default_factory=dict)  # of texts and data alike
    left_out: Counter[str] = field(default_factory=Counter)
    seeded: bool = False  # the model sets its own random seed
    has_clock: bool = False
    names_solver: bool = False
    modules: Modules = field(default_factory=Modules)
    unavailable: Counter[str] = field(default_factory=Counter)  # objects of a module it lacks
    retired: Counter[str] = field(default_factory=Counter)  # properties and variables left out
    renamed: Counter[str] = field(default_factory=Counter)

    def warnings(self) -> list[str]:
        """All in which the copy differs from the model."""

        def counted(found: Counter[str]) -> list[str]:
            return [f"{name} ({count})" for name, count in found.items()]

        supplied = [f"module {name}" for name in self.modules.supplied]
        supplied += [] if self.has_clock else ["a clock in UTC"]
        notes = {
            "Left out, as they write files, run programs or assert": counted(self.left_out),
            "Supplied, with GridLAB-D's defaults, as the model lacks them": supplied,
            "Left out, as the installed GridLAB-D lacks these modules": self.modules.lacking,
            "Left out with their module, so that nothing responds to a market": counted(
                self.unavailable
            ),
            "Left out, as the installed GridLAB-D has no such property or variable": counted(
                self.retired
            ),
            "Retired properties were read as their successors": counted(self.renamed),
        }
        return [f"{text}: {', '.join(names)}." for text, names in notes.items() if names]
