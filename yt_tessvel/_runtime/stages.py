"""Run a long traced formula as several short loops.

A processor overlaps the turns of a short loop far better than the parts of a long formula, since
it can hold only so many instructions that wait for a square root or a quotient. So a formula calls
`Stages.next` after each such step. Vectors that a later stage uses go through memory.
"""

from collections.abc import Callable

from llvmlite import ir

from .simd import LANES, load, store
from .tracing import Buffer, Int, Trace, Value, builder, loop

#: The most vectors that one turn may hand on to later stages.
_SLOTS = 201
RECORD = _SLOTS * LANES


class Recomputed(Value):
    """A value that is worked out again in each stage that uses it, such as an entry of a table."""

    def __init__(self, compute: Callable[[], Value]) -> None:
        self._compute = compute
        self._known: dict[object, ir.Value] = {}

    @property
    def code(self) -> ir.Value:
        if Trace.stage not in self._known:
            self._known[Trace.stage] = self._compute().code
        return self._known[Trace.stage]


class _Stage:
    """One of the short loops, which keeps in memory the vectors that later ones ask for."""

    def __init__(self, owner: "Stages") -> None:
        self._owner = owner
        self._slots: dict[int, int] = {}
        self.turns = loop(0, owner.count)
        self.turn = next(self.turns)

    def recall(self, code: ir.Value) -> ir.Value:
        """Return, in the present stage, a vector that this stage worked out."""
        owner, present = self._owner, Trace.stage
        if id(code) not in self._slots:
            self._slots[id(code)], owner.used = owner.used, owner.used + 1
            assert owner.used <= _SLOTS, "too many vectors pass between the stages"
            # The store goes in the middle of a block, which a check of bounds would split.
            block, checks_bounds = builder().block, Trace.checks_bounds
            Trace.stage, Trace.checks_bounds = None, False
            builder().position_after(code)
            store(owner.records, self.turn * RECORD + self._slots[id(code)] * LANES, Value(code))
            builder().position_at_end(block)
            Trace.stage, Trace.checks_bounds = present, checks_bounds
        return load(owner.records, present.turn * RECORD + self._slots[id(code)] * LANES).code


class Stages:
    """A ``with`` statement whose body runs `count` times. `records` has RECORD doubles for each."""

    def __init__(self, count: Int, records: Buffer) -> None:
        self.count, self.records, self.used = count, records, 0
        #: The number of the present turn.
        self.turn = Recomputed(lambda: Trace.stage.turn)

    def __enter__(self) -> "Stages":
        Trace.stage = _Stage(self)
        return self

    def __exit__(self, *error: object) -> None:
        stage, Trace.stage = Trace.stage, None
        next(stage.turns, None)

    def next(self) -> None:
        """End the present stage for all turns, and start another."""
        self.__exit__()
        self.__enter__()
