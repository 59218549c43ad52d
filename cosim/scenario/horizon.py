"""The horizon: one length of time, or blocks that grow coarser."""

import re
from datetime import datetime, time, timedelta
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import Annotated, Any, NamedTuple

from pydantic import PlainSerializer, PlainValidator

from cosim.scenario.section import format_duration, parse_duration
from cosim.scenario.sizes import MAX_HORIZON_ROWS, MAX_STEPS

_BLOCK = re.compile(r"\s*(\d{1,9})\s*[x*\u00d7](.+)", re.IGNORECASE)


class Block(NamedTuple):
    rows: int
    length: timedelta

    def __str__(self) -> str:
        return f"{self.rows}x{format_duration(self.length)}"


def _parse(value: Any) -> timedelta | tuple[Block, ...]:
    if isinstance(value, str) and _BLOCK.match(value):
        value = value.split(",")
    if not isinstance(value, list | tuple):
        if (length := parse_duration(value)) <= timedelta(0):
            raise ValueError('must be longer than nothing, such as "30min"')
        return length
    blocks = []
    for item in value or [""]:
        parts = _BLOCK.fullmatch(str(item))
        if not parts or not int(parts[1]) or not parse_duration(parts[2]):
            raise ValueError(f'{item!r} is not a block. Write a count and a length: "6x15min"')
        blocks.append(Block(int(parts[1]), parse_duration(parts[2])))
    return tuple(blocks)


def _format(horizon: timedelta | tuple[Block, ...]) -> Any:
    return format_duration(horizon) if isinstance(horizon, timedelta) else list(map(str, horizon))


HorizonLength = Annotated[
    timedelta | tuple[Block, ...], PlainValidator(_parse), PlainSerializer(_format)
]


@lru_cache(maxsize=16)
def spans_of(horizon: timedelta | tuple[Block, ...], step: timedelta) -> tuple[int, ...]:
    """The whole steps in each row of the horizon. A plain length is rounded up to whole steps."""
    blocks = (Block(-(-horizon // step), step),) if isinstance(horizon, timedelta) else horizon
    for block in blocks:
        if block.length % step:
            raise ValueError(
                f'the block "{block}" is not made of whole steps of {format_duration(step)}. '
                "Make each block's length a multiple of time.step"
            )
    if (rows := sum(block.rows for block in blocks)) > MAX_HORIZON_ROWS:
        raise ValueError(
            f"has {rows:,} rows, and the limit is {MAX_HORIZON_ROWS:,}. Shorten it, or use "
            'blocks such as ["30x1min", "6x15min", "22x1h"]'
        )
    spans = [block.length // step for block in blocks for _ in range(block.rows)]
    if sum(spans) > MAX_STEPS:
        raise ValueError(f"covers {sum(spans):,} steps, and the limit is {MAX_STEPS:,}. Shorten it")
    # The first row is the set-point that is applied, so it is one step long.
    return (1, spans[0] - 1, *spans[1:]) if spans[0] > 1 else tuple(spans)


def spans_on_the_clock(
    horizon: timedelta | tuple[Block, ...], step: timedelta, start: datetime, steps: int
) -> tuple[int, ...]:
    """The rows of `spans_of`, with those of each block ending on multiples of its length.

    An hourly row then never straddles a change of an hourly price. A block's first row is cut
    short for that, and the horizon's last row makes up for it. A run's first horizon stays as
    written where it starts on such a multiple for every block.
    """
    spans = spans_of(horizon, step)
    if isinstance(horizon, timedelta):
        return spans
    now = start + steps * step
    since_midnight, rest = divmod(now - datetime.combine(now, time(), now.tzinfo), step)
    if rest:
        return spans
    lengths = [block.length // step for block in horizon for _ in range(block.rows)]
    if not steps and not any(since_midnight % length for length in lengths):
        return spans
    ends = [0, 1] if lengths[0] > 1 else [0]
    for length, end in zip(lengths[:-1], accumulate(lengths), strict=False):
        past = 0 if timedelta(days=1) % (length * step) else (since_midnight + end) % length
        ends.append(max(end - past, ends[-1] + 1))
    return tuple(b - a for a, b in pairwise([*ends, sum(lengths)]))
