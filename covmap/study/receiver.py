"""The keys for the receiver and for fading."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from covmap.models.budget import body_loss_db, sensitivity_dbm
from covmap.study.fields import NotNegative, Number, Positive, Section

DEFAULT_SIGMA_DB = 8.0


def refuse_both(keys: Section, first: str, second: str) -> None:
    if None not in (getattr(keys, first), getattr(keys, second)):
        raise ValueError(f"give {first} or {second}, not both.")


class Receiver(Section):
    height_m: Positive = Field(1.5, le=20_000, description="Above the ground, or above each floor.")
    floors: list[int] | Literal["all"] | None = Field(
        None, description="Storeys to map, as a band each: a list, or `all`. The ground floor is 0."
    )
    gain_dbi: Number = Field(0.0, description="Antenna gain, alike in all directions.")
    body: Literal["waist", "head"] | None = Field(None, description="Where a handset is held, for its body loss.")
    body_loss_db: NotNegative | None = Field(None, description="Or that loss itself.")
    threshold_dbm: Number | None = Field(None, description="The least level that counts as covered. Default: -100.")
    snr_db: Number | None = Field(None, description="In place of that: the least signal-to-noise ratio.")
    bandwidth_mhz: Positive | None = Field(None, description="For the noise, at sites that give no bandwidth.")
    noise_figure_db: NotNegative = Field(7.0, description="For the noise.")
    reliability: Number | None = Field(
        None, gt=0, lt=1, description="Such as 0.95: covered then means an outage of 0.05 or less. Default: the median."
    )

    @field_validator("floors", mode="before")
    @classmethod
    def _storeys(cls, floors: Any) -> Any:
        if floors is None or (isinstance(floors, str) and floors == "all"):
            return floors
        floors = list(floors) if isinstance(floors, list | tuple | range) else [floors]
        if not floors or not all(k in range(-300, 301) and not isinstance(k, bool) for k in floors):
            raise ValueError("must be a list of whole numbers up to 300, such as [0, 1, 5], or 'all'.")
        return list(dict.fromkeys(map(int, floors)))

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        refuse_both(self, "threshold_dbm", "snr_db")
        refuse_both(self, "body", "body_loss_db")
        return self

    def net_gain_db(self, frequency_mhz: float) -> float:
        return float(
            self.gain_dbi - (body_loss_db(frequency_mhz, self.body) if self.body else self.body_loss_db or 0.0)
        )

    def effective_threshold_dbm(self, site_bandwidth_mhz: float | None) -> float | None:
        """The threshold, or None if it needs a bandwidth and there is none."""
        if self.snr_db is None:
            return -100.0 if self.threshold_dbm is None else self.threshold_dbm
        bandwidth_mhz = site_bandwidth_mhz or self.bandwidth_mhz
        return bandwidth_mhz and float(sensitivity_dbm(bandwidth_mhz * 1e6, self.noise_figure_db, self.snr_db))


class Fading(Section):
    short_form = "name"
    name: Literal["lognormal", "rayleigh", "rice", "suzuki"] = Field(
        "lognormal", description="The law behind the outage layer."
    )
    sigma_db: NotNegative | None = Field(
        None, le=30, description="Spread of the shadowing, for lognormal and suzuki. Default: the model's own, else 8."
    )
    k_db: Number | None = Field(
        None, ge=-40, le=30, description="For rice: the direct ray over the rest, where there is one."
    )

    @property
    def has_shadowing(self) -> bool:
        return self.name in ("lognormal", "suzuki")

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if (self.k_db is not None) != (self.name == "rice"):
            raise ValueError(
                "rice needs k_db." if self.k_db is None else f"k_db is an option of rice, not of {self.name}."
            )
        return self
