"""The keys for the radio system: its technology, its carriers and its uplink."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from covmap.errors import unknown
from covmap.layers import LAYERS
from covmap.study.fields import NotNegative, Number, Positive, Section
from covmap.study.receiver import refuse_both


class Uplink(Section):
    power_dbm: Number | None = Field(None, ge=-100, le=100, description="The handset's transmitter power.")
    site_gain_dbi: Number | None = Field(None, description="Peak gain of the sites that state only a radiated power.")
    threshold_dbm: Number | None = Field(None, description="The least level that a site can hear.")
    snr_db: Number | None = Field(None, description="In place of that: the least signal-to-noise ratio.")
    bandwidth_mhz: Positive | None = Field(None, description="For the site's noise. Default: the downlink's.")
    noise_figure_db: NotNegative | None = Field(None, description="At sites that give none. Default: 5.")

    @model_validator(mode="after")
    def _one_limit(self) -> Self:
        refuse_both(self, "threshold_dbm", "snr_db")
        return self


class _System(Section):
    """What may be set for the whole network, and again for one carrier."""

    short_form = "technology"
    technology: Literal["gsm", "lte", "nr", "lora", "wifi"] | None = Field(
        None, description="A preset for the bandwidth, the thresholds, the throughput and the uplink."
    )
    subcarrier_spacing_khz: Literal[15, 30, 60, 120] | None = Field(
        None, description="For `nr`. Default: 15 below 3 GHz, 30 below 24 GHz, else 120."
    )
    rsrp_threshold_dbm: Number | None = Field(None, description="For `lte` and `nr`: the least RSRP that is covered.")
    sinr_threshold_db: Number | None = Field(None, ge=-60, le=60, description="The limit behind `sinr_outage`.")
    load: NotNegative | None = Field(
        None, le=1, description="The share of the time that a site interferes, if it states none. Default: 1."
    )
    shannon_share: Positive | None = Field(
        None, le=16, description="`throughput` as a multiple of Shannon's bound. Default: 1, or the preset's."
    )
    most_bits_per_hz: Positive | None = Field(None, description="A ceiling on `throughput`, in bit/s per hertz.")
    uplink: Uplink = Field(default_factory=Uplink)

    @field_validator("technology", mode="before")
    @classmethod
    def _in_any_case(cls, name: Any) -> Any:
        return name.lower().replace("-", "") if isinstance(name, str) else name


class Carrier(_System):
    bandwidth_mhz: Positive | None = Field(None, description="At this carrier's sites that give none.")
    threshold_dbm: Number | None = Field(None, description="The least level that is covered, on this carrier.")

    @model_validator(mode="after")
    def _one_threshold(self) -> Self:
        refuse_both(self, "threshold_dbm", "rsrp_threshold_dbm")
        return self


class NetworkKeys(_System):
    carriers: dict[str, Carrier] = Field(
        {},
        description="Settings for each carrier, by its name or its frequency in MHz, as `800: {threshold_dbm: -95}`.",
    )
    per_carrier: list[str] = Field([], description="Layers that get a further band for each carrier.")
    per_site: list[str] = Field([], description="Layers that get a further band for each site.")

    @field_validator("carriers", mode="before")
    @classmethod
    def _named(cls, carriers: Any) -> Any:
        if not isinstance(carriers, dict):
            return carriers
        return {f"{key:.10g}" if isinstance(key, float) else str(key): keys for key, keys in carriers.items()}

    @field_validator("per_carrier", "per_site", mode="before")
    @classmethod
    def _known_layers(cls, layers: Any) -> Any:
        layers = [layers] if isinstance(layers, str) else layers
        if not isinstance(layers, list | tuple):
            raise ValueError("must be a list of layers, such as [rx_power, coverage].")
        if strange := [name for name in layers if name not in list(LAYERS)]:
            raise ValueError("\n".join(unknown("layer", name, LAYERS) for name in strange))
        return list(dict.fromkeys(layers))
