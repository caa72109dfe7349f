"""The options of `simulate`."""

from __future__ import annotations

from dataclasses import dataclass

from ddimm_spark.declare import between, one_of, option, parse_fields, whole
from ddimm_spark.errors import InputError


@dataclass(frozen=True)
class Simulation:
    design: str = option(
        "ar1",
        one_of("ar1", "nested"),
        "NAME",
        "ar1: one series (the paper's second study); nested: AR(1) blocks, correlated with each other (its first)",
    )
    subjects: int = option(1000, whole(1), "N", "number of subjects")
    responses: int = option(200, whole(1), "M", "responses of each subject")
    blocks: int = option(5, whole(1), "J", "blocks of the nested design")
    family: str = option(
        "gaussian", one_of("gaussian", "binomial", "poisson"), "NAME", "gaussian, binomial (logit), poisson (log)"
    )
    sigma: float | None = option(
        None, between(0), "X", "Gaussian standard deviation; by default 6 for ar1 and 4 for nested"
    )
    rho: float = option(0.8, between(-1, 1), "X", "AR(1) correlation of the errors, or of the latent normals")
    layout: str = option("long", one_of("long", "wide", "array"), "NAME", "long, wide, array")
    files: int = option(1, whole(1), "N", "number of Parquet files, each with whole subjects")
    seed: int = option(0, whole(0), "N", "the same seed gives the same data in every layout")

    def __post_init__(self) -> None:
        parse_fields(self)
        if self.design == "nested" and self.responses % self.blocks:
            raise InputError(
                f"--responses {self.responses} does not divide into {self.blocks} equal blocks. Change one of them."
            )
        if self.sigma is not None and self.family != "gaussian":
            raise InputError(f"--sigma has no meaning for the {self.family} family. Remove it.")
        if self.files > self.subjects:
            raise InputError(f"--files {self.files} is more than the {self.subjects} subjects. Use fewer.")
