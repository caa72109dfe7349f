"""The most blocks, groups and levels that a job may have."""

from ddimm_spark.errors import InputError

MOST_BLOCKS = 2000
MOST_GROUPS = 100_000
MOST_LEVELS = 1000


def check_count(count: int, name: str, limit: int, is_fixed_effect: bool = False) -> None:
    """`name` is a term, or the flag that names a column."""
    if count > limit and is_fixed_effect:
        raise InputError(
            f"The fixed effect {name} has over {limit:,} levels, the limit. Only the subject's is absorbed in closed "
            "form; each level of another is a coefficient. Make the largest the --subject, or use a coarser column."
        )
    if count > limit:
        remedy = "Use a coarser column." if name.startswith(("--", "by=")) else "Drop the term, or merge its levels."
        raise InputError(
            f"{name} has over {limit:,} distinct values, the limit. Is it an id or a measurement? {remedy}"
        )
