"""The most blocks, groups and levels that a job may have."""

from typing import Literal

from ddimm_spark.errors import InputError

MOST_BLOCKS = 2000
MOST_GROUPS = 100_000
MOST_LEVELS = 1000
MOST_LEVELS_OF_AN_EFFECT = 4000

CategoryUse = Literal["term", "fixed effect", "slope of each subject"]


def check_count(count: int, name: str, limit: int) -> None:
    """Refuse too many distinct values. `name` is a term, or the flag that names a column."""
    if count > limit:
        remedy = "Use a coarser column." if name.startswith(("--", "by=")) else "Drop the term, or merge its levels."
        raise InputError(
            f"{name} has over {limit:,} distinct values, the limit. Is it an id or a measurement? {remedy}"
        )


def check_levels(count: int, name: str, use: CategoryUse) -> None:
    if use == "fixed effect" and count > MOST_LEVELS_OF_AN_EFFECT:
        raise InputError(
            f"The fixed effect {name} has over {MOST_LEVELS_OF_AN_EFFECT:,} levels, the limit. Only the subject's is "
            "absorbed in closed form; each level of another is a coefficient. Make the largest the --subject, or use "
            "a coarser column."
        )
    if use == "slope of each subject" and count > MOST_LEVELS:
        raise InputError(
            f"A trend or slope for each subject is offered for up to {MOST_LEVELS:,} of them, and {name} has more. "
            "Give one to each wider unit, such as the state."
        )
    if use == "term":
        check_count(count, name, MOST_LEVELS)
