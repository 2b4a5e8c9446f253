"""A set of receivers, and what is known of their places without reference to any site."""

from collections.abc import Callable, Iterable

import numpy as np

from covmap._jit import Array
from covmap.engine.lazy import lazy
from covmap.engine.world.scene import Scene
from covmap.geometry.clutter import class_at
from covmap.geometry.grid import PATCHES_PER_BLOCK
from covmap.geometry.streets import streets_at
from covmap.geometry.walls import NO_BUILDING, building_at
from covmap.io.digest import digest

_STREET_FIELDS = ("facade_gap_m", "facade_axis_deg", "facade_depth_m")


class Receivers(dict[str, Array]):
    """Maps the name of each measurement to its float32 values, taking it when first asked."""

    def __init__(self, scene: Scene, x_m: Array, y_m: Array, height_m: float, patch: int, floor: int = 0) -> None:
        """``height_m`` is above ``floor``. Off the ground, a receiver is ``present`` only where that floor is."""
        self.scene, self.x_m, self.y_m, self.patch, self.floor = scene, x_m, y_m, patch, floor
        self.height_m = height_m + floor * scene.storey_height_m
        self.block = patch * PATCHES_PER_BLOCK
        starts = np.arange(0, x_m.size, self.block)
        self.block_boxes = np.column_stack(
            [extreme.reduceat(values, starts) for extreme in (np.minimum, np.maximum) for values in (x_m, y_m)]
        )

    def on_floor(self, floor: int) -> "Receivers":
        """The same places on another storey, with what is already known of them."""
        height_m = self.height_m - self.floor * self.scene.storey_height_m
        other = Receivers(self.scene, self.x_m, self.y_m, height_m, self.patch, floor)
        vars(other)["footprint"] = self.footprint
        other.update({name: values for name, values in self.items() if name not in ("indoors", "present")})
        return other

    @lazy
    def digest(self) -> str:
        """Of the scene and the places. On a map, the first pixel of each patch and the edges fix the rest."""
        firsts = self.x_m[:: self.patch], self.y_m[:: self.patch]
        return digest(self.scene.digest, firsts, self.block_boxes, self.patch)

    def _recalled(self, names: tuple[str, ...], measure: Callable[[], Iterable[Array]]) -> dict[str, Array]:
        return self.scene.job.recall.arrays(
            lambda: f"{self.digest} {names}", lambda: dict(zip(names, measure(), strict=True))
        )

    @lazy
    def has_ground(self) -> Array | bool:
        """By block. One that lies wholly in a void needs no paths."""
        if self.scene.ground is None:
            return True
        return ~np.logical_and.reduceat(np.isnan(self["ground_m"]), np.arange(0, self.x_m.size, self.block))

    @lazy
    def footprint(self) -> Array:
        """The building that each receiver is in or above."""
        town = self.scene.town
        if town is None:
            return np.full(self.x_m.size, NO_BUILDING, np.int32)
        return self._recalled(("footprint",), lambda: [building_at(town, self.x_m, self.y_m, self.patch)])["footprint"]

    @lazy
    def building(self) -> Array:
        """The building that each receiver is in, below its roof."""
        town = self.scene.town
        if town is None or self.height_m < town.height_m.min(initial=np.inf):
            return self.footprint
        return np.where(self["building_height_m"] > self.height_m, self.footprint, np.int32(NO_BUILDING))

    @lazy
    def land_class(self) -> Array:
        assert self.scene.cover is not None
        return class_at(self.scene.cover, self.x_m, self.y_m)

    def _present(self) -> Array:
        """A plan that does not enclose its floor leaves that to the footprints, or else takes in everything."""
        plan, town = self.scene.job.plan, self.scene.town
        in_plan = plan.holds(self.floor, self.x_m, self.y_m) if plan and self.floor else None
        if self.floor == 0 or (town is None and plan and in_plan is None):
            return np.ones(self.x_m.size, np.float32)
        in_town = (self.building != NO_BUILDING) & (self.floor > 0)
        return (in_town if in_plan is None else in_town | in_plan).astype(np.float32)

    def __missing__(self, name: str) -> Array:
        scene = self.scene
        if name.startswith("pin "):
            self[name] = scene.pin_at(name.removeprefix("pin "), self.x_m, self.y_m)
        elif name == "ground_m":
            self.update(self._recalled((name,), lambda: [scene.ground_m(self.x_m, self.y_m)]))
        elif name == "present":
            self[name] = self._present()
        elif name == "indoors":
            self[name] = (self.building != NO_BUILDING).astype(np.float32)
        elif name in scene.by_building:
            self[name] = scene.by_building[name].take(self.footprint)
        elif name in scene.by_class:
            self[name] = scene.by_class[name].take(self.land_class)
        elif name in _STREET_FIELDS:
            places = self.x_m, self.y_m, self.footprint, self.patch
            self.update(self._recalled(_STREET_FIELDS, lambda: streets_at(scene.facades, *places)))
        else:
            raise KeyError(name)
        return self[name]
