"""The sites' radios as tables by code, and the listener that every measure of the whole network is."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from covmap._jit import Array
from covmap.engine.setup.job import Job
from covmap.study.radios import Radio, radios_of


class RadioTable(dict[str, Array]):
    """Maps each of `Radio`'s numbers to a float32 table by code. Code 0, for no server, has NaN."""

    def __init__(self, job: Job) -> None:
        self.radios = radios = radios_of(job.study, [transmitter.site for transmitter in job.transmitters])
        for field in Radio._fields[1:]:
            self[field] = np.array([np.nan, *(getattr(radio, field) for radio in radios)], np.float32)
        # LTE and NR choose by RSRP, but that cannot be set against another technology's level.
        by_rsrp = not np.isnan(self["subcarriers_db"][1:]).any()
        bias_db = self["cell_offset_db"] - (self["subcarriers_db"] if by_rsrp else 0)
        self["bias_db"] = bias_db - bias_db[1:].max()
        self.is_biased = bool(self["bias_db"][1:].any())
        bands = np.array([(radio.frequency_mhz, radio.bandwidth_mhz) for radio in radios])
        self._channels_mhz, channel = np.unique(np.nan_to_num(bands), axis=0, return_inverse=True)
        self.channel, self.channels = np.append(0, channel), len(self._channels_mhz)
        places = [(each.x_m, each.y_m, each.site.floor or 0) for each in job.transmitters]
        self.place = np.append(-1, np.unique(places, axis=0, return_inverse=True)[1])

    def overlap(self, channel: int) -> Array:
        """The share of this channel's power that falls within each channel."""
        centres_mhz, widths_mhz = self._channels_mhz.T
        centre_mhz, width_mhz = self._channels_mhz[channel]
        shared_mhz = (widths_mhz + width_mhz) / 2 - abs(centres_mhz - centre_mhz)
        return (shared_mhz.round(6).clip(0, np.minimum(widths_mhz, width_mhz)) / width_mhz).astype(np.float32)

    def sharing_with(self, codes: Collection[int] | None) -> set[int] | None:
        """These sites, and those that can interfere with them. None stands for all."""
        if codes is None:
            return None
        touched = np.any([self.overlap(channel) for channel in set(self.channel[list(codes)])], axis=0)
        return set(np.flatnonzero(touched[self.channel]).tolist())


def level_dbm(peak_level_dbm: float, link: Mapping[str, Array]) -> Array:
    """``peak_level_dbm`` is the level at the peak of the pattern, before any path loss."""
    return np.float32(peak_level_dbm) + link["antenna_gain_db"] - link["path_loss_db"]


class Heard(NamedTuple):
    """One sector at a chunk of the receivers. ``won`` is where it has just become the best server, if anywhere."""

    code: int
    chunk: slice
    peak_level_dbm: float
    link: Mapping[str, Array]
    may_serve: bool
    won: Array | None

    @property
    def level_dbm(self) -> Array:
        return level_dbm(self.peak_level_dbm, self.link)


class Listener:
    """Hears every sector in reach, place by place in an order that the map's bounds do not affect."""

    def hear(self, heard: Heard) -> None:
        raise NotImplementedError

    def leave_place(self) -> None:
        """The last sector at this place has been heard."""

    def results(self, server: Array) -> dict[str, Array]:
        """``server`` has the code of each receiver's best server, or 0."""
        raise NotImplementedError
