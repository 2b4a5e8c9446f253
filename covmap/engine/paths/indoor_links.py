"""The measurements that only entry models and floor plans need."""

from typing import TYPE_CHECKING

import numpy as np

from covmap._jit import Array
from covmap.engine.lazy import lazy
from covmap.engine.world import entrances
from covmap.geometry.crossings import storey_walls_crossed, transmission_db
from covmap.geometry.culling import CulledBuildings, cull_buildings
from covmap.geometry.los import Lines

if TYPE_CHECKING:
    from covmap.engine.paths.links import Paths


class IndoorPaths:
    """What is traced once for all the receivers in a mast's reach."""

    def __init__(self, paths: "Paths") -> None:
        self._paths, self._scene, self._antenna = paths, paths.scene, paths.mast.antenna
        self._views: dict[int, CulledBuildings] = {}
        # A model that needs these is never one that `auto` picks, so the study names it for every site.
        self._chosen = next(
            (each.indoor for each in paths.mast.transmitters if each.indoor and each.indoor.model.kind == "entry"), None
        )

    @lazy
    def _walls(self) -> entrances.WallSegments:
        assert self._scene.town is not None
        building = self._paths.receivers.building
        return entrances.outer_walls(self._scene.town, np.flatnonzero(np.bincount(building[building >= 0])))

    @lazy
    def _facades(self) -> entrances.WallSegments:
        return entrances.lit_facades(self._scene, self._antenna, self._walls, self._paths.receivers.height_m)

    @lazy
    def _lit_sides(self) -> Array:
        return entrances.count_lit_sides(self._walls, self._facades, self._scene.has_default_height.size + 1).astype(
            np.float32
        )

    @lazy
    def _ways_in(self) -> tuple[entrances.Chooser, entrances.WallSegments, Array]:
        assert self._chosen is not None
        chooser, openings = entrances.Chooser(self._chosen), self._scene.openings
        if chooser.rule.where == "facades" or openings is None:
            return chooser, self._facades, np.ones(self._facades.building.size, bool)
        openings = openings.pick(np.isin(openings.building, self._walls.building))
        return chooser, openings, entrances.is_lit(self._scene, self._antenna, openings, self._paths.receivers.height_m)

    def measure(self, name: str, lines: Lines) -> dict[str, Array]:
        """``lines`` run to the receivers themselves, and go ``through`` the buildings that they must get into."""
        patch = self._paths.receivers.patch
        if name in entrances.MEASURED:
            chooser, ways, lit = self._ways_in
            return chooser.choose(ways, lit, self._antenna, lines)
        if name == "lit_sides":
            return {name: self._lit_sides.take(lines.through)}
        if name == "transmission_db":
            options = self._chosen.options if self._chosen else {}
            fabric = options["eps_r"], options["alpha_db_per_m"]
            own = self._paths.mast.own_buildings
            return {name: transmission_db(self._paths.culled, lines, patch, own, *fabric)}
        material = int(name.removeprefix("plan walls "))
        if material not in self._views:
            self._views[material] = cull_buildings(self._scene.plan_towns[material], self._antenna, self._paths.target)
        return {name: storey_walls_crossed(self._views[material], lines, patch, self._scene.storey_height_m)}
