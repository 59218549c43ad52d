"""Users' own controllers, for the runs in these tests."""

import ctypes
import os
import time


class Counting:
    """Discharges b1 at one kW more each step, so a set-point shows which step made it."""

    def __init__(self, at=-1, seconds=0.0, crash=False):
        self.at, self.seconds, self.crash = at, seconds, crash

    def decide(self, state):
        if state.step == self.at:
            print("thinking")
            if self.crash:
                os.abort()
            if os.name == "posix":
                ctypes.PyDLL(None).sleep(int(self.seconds))  # holds the GIL, as solvers do
            else:
                time.sleep(self.seconds)
        return {"b1": (state.step + 1.0, 0.0)}
