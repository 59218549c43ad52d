"""One SunSpec model's registers, read and written as numbers in the standard's units."""

import math
import struct
from collections.abc import Mapping, Sequence

from cosim.hil.models import Model, Point

_SIGNED = ("i16", "i32", "sf", "pad")
_FIXED_ABSENT = {"text": 0, "acc32": 0, "acc64": 0, "f32": 0x7FC00000}


def _absent(point: Point) -> int:
    """The bit pattern that says a device does not implement this point."""
    bits = 16 * point.size
    return _FIXED_ABSENT.get(point.kind, 2 ** (bits - 1) if point.kind in _SIGNED else 2**bits - 1)


def power_of_ten(largest: float, counts: int) -> int:
    """The finest scale factor at which `largest` fits in that many counts."""
    return math.ceil(math.log10(largest / counts)) if largest > 0 else 0


class Block:
    """A point that is not implemented, or whose scale factor is not, reads as None."""

    def __init__(self, model: Model, registers: Sequence[int] = ()) -> None:
        """`registers` start at the model's ID. Points past their end are not implemented."""
        self.model = model
        self.registers = [0] * model.size
        for point in model.points.values():
            self._store(point, _absent(point))
        self.update({"ID": model.id, "L": model.size - 2})
        self.registers[: len(registers)] = registers[: model.size]

    def __getitem__(self, name: str) -> float | None:
        point = self.model.points[name]
        raw = 0
        for word in self.words(name):
            raw = raw << 16 | word
        if point.kind == "f32":
            (number,) = struct.unpack(">f", raw.to_bytes(4))
            return number if math.isfinite(number) else None
        unit = self.resolution(name)
        if raw == _absent(point) or unit is None:
            return None
        if point.kind in _SIGNED and raw > _absent(point):
            raw -= 2 ** (16 * point.size)
        return raw * unit

    def __setitem__(self, name: str, value: float | str | None) -> None:
        """Numbers are rounded to the point's resolution, and held within its range."""
        point = self.model.points[name]
        if isinstance(value, str):
            whole_letters = value.encode()[: 2 * point.size].decode(errors="ignore").encode()
            self._store(point, int.from_bytes(whole_letters.ljust(2 * point.size, b"\0")))
        elif value is None or not math.isfinite(value):
            self._store(point, _absent(point))
        elif point.kind == "f32":
            self._store(point, int.from_bytes(struct.pack(">f", value)))
        elif point.kind.startswith("acc"):  # a counter rolls over
            self._store(point, round(value / (self.resolution(name) or 1)))
        else:
            most = _absent(point) - 1
            least = -most if point.kind in _SIGNED else 0
            counts = round(value / (self.resolution(name) or 1))
            self._store(point, min(max(counts, least), most))

    def text(self, name: str) -> str:
        raw = b"".join(word.to_bytes(2) for word in self.words(name)).split(b"\0")[0]
        return "".join(filter(str.isprintable, raw.decode(errors="replace"))).strip()

    def update(self, values: Mapping[str, float | str | None]) -> None:
        """Set points in order, so scale factors go first."""
        for name, value in values.items():
            self[name] = value

    def resolution(self, name: str) -> float | None:
        """The value of one count."""
        scale = self.model.points[name].scale
        power = 0 if scale is None else self[scale]
        return None if power is None or abs(power) > 10 else 10.0**power

    def words(self, name: str) -> list[int]:
        point = self.model.points[name]
        return self.registers[point.offset : point.offset + point.size]

    def _store(self, point: Point, raw: int) -> None:
        for index in range(point.size):
            self.registers[point.offset + index] = raw >> 16 * (point.size - 1 - index) & 0xFFFF
