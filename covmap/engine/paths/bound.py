"""A compiled loop with its constants."""

from collections.abc import Mapping

from covmap._jit import Array
from covmap._jit.fuse import Constants, Loop
from covmap.engine.lazy import lazy
from covmap.io.digest import digest


class Bound:
    def __init__(self, loop: Loop, constants: Constants) -> None:
        self.loop, self._packed = loop, loop.pack(constants)

    @lazy
    def digest(self) -> str:
        """The kernel is named after a hash of all its formulas, a user's own model among them."""
        loop = self.loop
        return digest(repr((loop.kernel.__qualname__, loop.arrays, loop.outputs, loop.constants)), self._packed)

    def __call__(self, arrays: Mapping[str, Array], size: int, height_m: float) -> dict[str, Array]:
        constants = self._packed[0].copy()
        if "receiver_height_m" in self.loop.constants:
            constants[self.loop.constants.index("receiver_height_m")] = height_m
        return self.loop((constants, *self._packed[1:]), arrays, size)
