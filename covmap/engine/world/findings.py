"""What reading a scene shows about the inputs. The findings of its parts add up to those of the whole."""

from collections import Counter
from typing import NamedTuple

from covmap.engine.setup.job import Job
from covmap.errors import InputError, listing
from covmap.io.heights import STOREY_HEIGHT_M


class InputStatistics(NamedTuple):
    building_counts: dict[str, int]
    walls_tried: int
    walls_on_a_step: int  # across these the terrain rises by half the building's height or more
    tallest_m: float  # of the buildings on the map
    has_cover: bool
    mast_heights_m: dict[int, float]  # by code
    sheltered: list[int]  # the codes of sites that should be outdoors, and are inside a building

    def plus(self, other: "InputStatistics") -> "InputStatistics":
        counts = Counter(self.building_counts)
        counts.update(other.building_counts)
        return InputStatistics(
            dict(counts),
            self.walls_tried + other.walls_tried,
            self.walls_on_a_step + other.walls_on_a_step,
            max(self.tallest_m, other.tallest_m),
            self.has_cover or other.has_cover,
            self.mast_heights_m | other.mast_heights_m,
            self.sheltered + other.sheltered,
        )

    def report(self, job: Job) -> None:
        """Warn of all that is doubtful, and raise what is wrong."""
        if job.buildings:
            self._report_buildings(job, job.buildings.name, job.buildings.remarks)
        if self.walls_on_a_step > 0.4 * self.walls_tried:
            job.warn(
                f"{job.terrain[0].path}: seems to be a surface model that already holds the buildings, "
                "so roofs and receivers stand too high. Set terrain.kind to surface; or to bare, if it is."
            )
        if job.clutter and not self.has_cover:
            raise InputError(
                f"{job.clutter.name}: the land cover does not cover the map. Check clutter.path and clutter.crs."
            )
        if inside := [job.transmitters[code - 1].site.id for code in sorted(self.sheltered)]:
            job.warn(
                f"These sites are inside a building, below its roof: {listing(inside, 10)}. "
                "For a mast on the roof, use height_above_roof_m; for a site indoors, give its floor."
            )

    def _report_buildings(self, job: Job, name: str, of_file: list[str]) -> None:
        counts, default_m = self.building_counts, job.default_height_m
        remarks = {
            "defaulted_heights": f"of {counts['used']:,} footprints take the default height, {default_m:g} m",
            "heights_from_storeys": f"heights come from the number of storeys, at {STOREY_HEIGHT_M:g} m each",
            "repaired": "invalid polygons were repaired",
            "skipped": "rows have no polygon and were skipped",
        }
        if said := [f"{counts[key]:,} {remark}" for key, remark in remarks.items() if counts[key]] + of_file:
            job.warn(f"{name}: {'; '.join(said)}.")
        if not counts["used"]:
            job.warn(f"{name}: no building lies near the map.")
