"""Serves the receivers of one storey, passing over the places that do not reach it."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from covmap._jit import Array
from covmap.engine.network.serving import Network
from covmap.engine.world.receivers import Receivers


class Storey(NamedTuple):
    """``plan`` is a receiver at every place. ``receivers`` are its ``chosen`` patches, or all of them for None."""

    plan: Receivers
    receivers: Receivers | None
    chosen: Array | None
    absent: Array | None

    @classmethod
    def over(cls, ground: Receivers, floor: int) -> "Storey":
        if floor == 0:
            return cls(ground, ground, None, None)
        plan = ground.on_floor(floor)
        absent = plan["present"] == 0
        wanted = ~absent.reshape(-1, ground.patch).all(axis=1)
        if wanted.mean() > 0.7:  # too little to save for losing what is already measured
            return cls(plan, plan, None, absent)
        chosen = np.repeat(wanted, ground.patch)
        places = ground.x_m[chosen], ground.y_m[chosen]
        few = Receivers(ground.scene, *places, ground.height_m, ground.patch, floor) if wanted.any() else None
        return cls(plan, few, chosen, absent)

    def serve(self, network: Network, only: Collection[int] | None) -> dict[str, Array]:
        """As `Network.serve` for the whole ground plan, with NaN where there is no such storey."""
        values = {} if self.receivers is None else network.serve(self.receivers, only)
        if self.absent is None:
            return values
        for name in network.quantities:
            if self.chosen is not None:
                found, values[name] = values.get(name, 0), np.empty(self.chosen.size, np.float32)
                values[name][self.chosen] = found
            values[name][self.absent] = np.nan
        return values
