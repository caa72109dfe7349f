"""Run files: the options of `ddimm fit` in TOML."""

import tomllib
from pathlib import Path
from typing import Any

from ddimm_spark.errors import InputError


def read_config(file: str) -> dict[str, Any]:
    """Inputs named by relative paths are sought beside the file, and then in the working folder."""
    path = Path(file)
    try:
        raw = path.read_bytes()
        written = tomllib.loads(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read --config {file}: {error.strerror}.") from None
    except ValueError as error:
        raise InputError(f"{file} is not valid TOML in UTF-8: {error}.") from None
    if isinstance(model := written.get("model"), dict):
        written |= {"model": model.pop("name", None), **model}
    values = {key.replace("-", "_"): value for key, value in written.items()}

    def located(value: Any) -> Any:
        if isinstance(value, list):
            return [located(item) for item in value]
        beside = isinstance(value, str) and "://" not in value and (path.parent / value.split("*")[0]).exists()
        return str((path.parent / value).resolve()) if beside else value

    return values | {key: located(values[key]) for key in ("data", "covariates", "like") if key in values}
