"""What a network gives beyond its best server's level: counts of servers, SINR, throughput and the uplink."""

from collections.abc import Callable, Mapping

import numpy as np

from covmap._jit import Array
from covmap.engine.network.airwaves import Heard, Listener, RadioTable
from covmap.engine.network.interference import milliwatts, sinr_outage
from covmap.engine.quantities import reliably_covered
from covmap.study.network import LORA_SNR_DB, SUBCARRIERS_PER_BLOCK

# The chance that a link's faded level is under a threshold, from the link's quantities and that threshold.
Outage = Callable[[Mapping[str, Array], Array], Array]

INTERFERED = ("sinr_db", "throughput_mbps", "rsrq_db", "sinr_outage")
RANKED = ("second_server", "server_margin_db")
QUANTITIES = (
    *(*INTERFERED, *RANKED, "server_count", "joint_outage", "rsrp_dbm"),
    *("uplink_power_dbm", "uplink_limited", "gateway_count", "spreading_factor"),
)
# Where a pixel is computed and nothing serves it. The others have no value there.
_UNSERVED = {"throughput_mbps": 0.0, "sinr_outage": 1.0, "joint_outage": 1.0}
_UNSERVED |= dict.fromkeys(("server_count", "gateway_count", "spreading_factor"), 0.0)


class Count(Listener):
    """The sites whose level reaches their own limit."""

    def __init__(self, name: str, min_dbm: Array, size: int) -> None:
        self._name, self._min_dbm, self._count = name, min_dbm, np.zeros(size, np.float32)

    def hear(self, heard: Heard) -> None:
        if heard.may_serve:
            self._count[heard.chunk] += heard.level_dbm >= self._min_dbm[heard.code]

    def results(self, server: Array) -> dict[str, Array]:
        return {self._name: np.minimum(self._count, 65_534)}


class ReliableCount(Count):
    """The sites whose faded level reaches their own limit as surely as coverage must."""

    def __init__(self, air: RadioTable, outage: Outage, reliability: float, size: int) -> None:
        super().__init__("server_count", air["threshold_dbm"], size)
        self._outage, self._reliability = outage, np.float32(reliability)

    def hear(self, heard: Heard) -> None:
        if heard.may_serve:
            min_dbm = np.full_like(heard.level_dbm, self._min_dbm[heard.code])
            outage = self._outage({**heard.link, "rx_power_dbm": heard.level_dbm}, min_dbm)
            self._count[heard.chunk] += reliably_covered(outage, self._reliability) & ~np.isnan(heard.level_dbm)  # type: ignore[arg-type]


class SpreadingFactor(Listener):
    """The lowest that any gateway can demodulate, which need not be the best server."""

    def __init__(self, air: RadioTable, size: int) -> None:
        self._to_snr_db = air["uplink_offset_db"] - air["lora_noise_dbm"]
        self._snr_db = np.full(size, np.nan, np.float32)

    def hear(self, heard: Heard) -> None:
        if heard.may_serve:
            best_db = self._snr_db[heard.chunk]
            np.fmax(best_db, heard.level_dbm + self._to_snr_db[heard.code], out=best_db)

    def results(self, server: Array) -> dict[str, Array]:
        factor = np.select([self._snr_db >= min_db for min_db in LORA_SNR_DB.values()], list(LORA_SNR_DB))
        return {"spreading_factor": factor.astype(np.float32)}


class JointOutage(Listener):
    """Places fade independently. The sectors at one place fade together, so only the safest of them counts."""

    def __init__(self, air: RadioTable, outage: Outage, size: int) -> None:
        self._thresholds_dbm, self._outage = air["threshold_dbm"], outage
        self._here, self._everywhere = np.ones((2, size), np.float32)

    def hear(self, heard: Heard) -> None:
        if heard.may_serve:
            level_dbm, here = heard.level_dbm, self._here[heard.chunk]
            threshold_dbm = np.full_like(level_dbm, self._thresholds_dbm[heard.code])
            outage = self._outage({**heard.link, "rx_power_dbm": level_dbm}, threshold_dbm)
            np.fmin(here, outage, out=here, where=~np.isnan(level_dbm))

    def leave_place(self) -> None:
        self._everywhere *= self._here
        self._here[:] = 1

    def results(self, server: Array) -> dict[str, Array]:
        return {"joint_outage": self._everywhere}


def listeners_for(
    wanted: list[str], air: RadioTable, outage: Outage, reliability: float | None, size: int
) -> list[Listener]:
    """Those that the ``wanted`` quantities need, interference aside."""
    makers: dict[str, Callable[[], Listener]] = {
        "server_count": lambda: (
            ReliableCount(air, outage, reliability, size)
            if reliability
            else Count("server_count", air["threshold_dbm"], size)
        ),
        "gateway_count": lambda: Count("gateway_count", air["uplink_threshold_dbm"] - air["uplink_offset_db"], size),
        "spreading_factor": lambda: SpreadingFactor(air, size),
        "joint_outage": lambda: JointOutage(air, outage, size),
    }
    return [make() for name, make in makers.items() if name in wanted]


class Service(dict[str, Array]):
    """Adds to what the passes over the sites ``found``, working out each quantity when first asked."""

    def __init__(
        self, found: Mapping[str, Array], air: RadioTable, server: Array, outage: Outage, sigma_db: float | None
    ) -> None:
        super().__init__(found)
        self._air, self._server, self._outage, self._sigma_db = air, server, outage, sigma_db

    def finished(self, name: str) -> Array:
        unserved = np.float32(_UNSERVED.get(name, np.nan))
        return np.where(self._server > 0, self[name], np.where(np.isnan(self["coverage"]), np.nan, unserved))

    def __missing__(self, name: str) -> Array:
        self[name] = self._air[name].take(self._server) if name in self._air else getattr(self, f"_{name}")()
        return self[name]

    def _noise_mw(self) -> Array:
        return milliwatts(self._air["noise_dbm"]).take(self._server)

    def _sinr_db(self) -> Array:
        with np.errstate(divide="ignore"):
            return self["rx_power_dbm"] - 10 * np.log10(self["interference_mw"] + self["noise_mw"])

    def _throughput_mbps(self) -> Array:
        bits_per_hz = self["shannon_share"] * np.log1p(milliwatts(self["sinr_db"])) / np.float32(np.log(2))
        works = self["sinr_db"] >= self["min_sinr_db"]
        return self["bandwidth_mhz"] * np.minimum(bits_per_hz, self["most_bits_per_hz"]) * works

    def _sinr_outage(self) -> Array:
        sigma_db = self["sigma_db"] if self._sigma_db is None else self._sigma_db
        return sinr_outage(
            self, self["noise_mw"], self["sinr_threshold_db"], sigma_db, lambda least: self._outage(self, least)
        )

    def _rsrp_dbm(self) -> Array:
        return self["rx_power_dbm"] - self["subcarriers_db"]

    def _rsrq_db(self) -> Array:
        """RSRP over the power in one resource block, with the serving cell sending on every subcarrier."""
        rsrq_db = -10 * np.log10(SUBCARRIERS_PER_BLOCK * (1 + milliwatts(-self["sinr_db"])))
        return np.where(np.isnan(self["subcarriers_db"]), np.nan, rsrq_db)

    def _server_margin_db(self) -> Array:
        return self["rank_dbm"] - self["second_dbm"]

    def _uplink_power_dbm(self) -> Array:
        return self["rx_power_dbm"] + self["uplink_offset_db"]

    def _uplink_limited(self) -> Array:
        air = self._air
        spare_db = air["uplink_offset_db"] - air["uplink_threshold_dbm"] + air["threshold_dbm"]
        return (spare_db < 0).astype(np.float32).take(self._server)
