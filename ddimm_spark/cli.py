"""The `ddimm` command. Exit status: 0 done, 2 the input or the options are at fault, 1 anything else."""

from __future__ import annotations

import argparse
import logging
import os
import sys
import tempfile
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module
from typing import Any, NoReturn

import ddimm_spark as ddimm
from ddimm_spark.declare import Option, flag, options_of, switch
from ddimm_spark.errors import DDIMMError, InputError, first_line, is_full_disk, suggestion, without_secrets
from ddimm_spark.methods import methods
from ddimm_spark.options.fit import COMBINE_OPTIONS, ENGINE_OPTIONS, READING_OPTIONS, Options, model_options
from ddimm_spark.options.maps import OF_THE_JOB, OF_THE_MODEL, MapOptions
from ddimm_spark.options.run_files import read_config
from ddimm_spark.options.simulation import Simulation

# What geepack and statsmodels call these.
_OTHERS_FLAGS = {"--corstr": "--correlation", "--cov-struct": "--correlation", "--id": "--subject", "--waves": "--time"}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See '{self.prog} --help'.")

    def declare(self, title: str, declared: Mapping[str, Option], names: Iterable[str] | None = None) -> None:
        section = self.add_argument_group(title)
        for name in declared if names is None else names:
            section.add_argument(flag(name), **_argument(name, declared[name]))

    @property
    def flags(self) -> list[str]:
        return list(self._option_string_actions)

    def printing(self) -> None:
        self.add_argument("--json", action="store_true", help="print JSON, and nothing else, on standard output")
        self.add_argument("--exponentiate", action="store_true", help="show odds or rate ratios in the summary")


def _argument(name: str, option: Option) -> dict[str, Any]:
    """What argparse needs to know of an option. Its value is parsed later, as a keyword's is."""
    text = option.help.replace("%", "%%")
    if option.parse is switch:
        return {"action": argparse.BooleanOptionalAction, "help": text}
    if option.default not in (None, "", ()):
        text += f" (default: {option.default})"
    argument = {"action": "append" if option.repeatable else "store", "metavar": option.metavar, "help": text}
    return argument | {"nargs": "?", "const": True} if name == "refine" else argument


def parsers() -> dict[str, _Parser]:
    """Give the top parser under the empty name, and each command's under its own."""
    top = _Parser(prog="ddimm", description="Regression for very many subjects with very many correlated outcomes.")
    top.add_argument("--version", action="version", version=f"ddimm-spark {ddimm.__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, usage: str, text: str) -> _Parser:
        return commands.add_parser(
            name, prog=f"ddimm {name}", usage=f"ddimm {name} {usage}", help=text, description=text
        )

    _of_fit(command("fit", "DATA --formula 'y ~ x' --subject id [options]", "Fit a model and print its summary."))
    _of_map(command("map", "DATA --formula 'y ~ x' --subject id [options]", "Fit a model at every location."))
    _of_combine(command("combine", "RUN [RUN ...] [options]", "Combine stored runs without their data."))
    _of_pool(command("pool", "RUN RUN [RUN ...] [options]", "Pool the runs of several imputations by Rubin's rules."))
    _of_compare(command("compare", "RUN [RUN ...] [options]", "Set stored runs side by side in one table."))
    _of_report(command("report", "RUN [options]", "Write a stored run's report as one HTML page."))
    _of_simulate(command("simulate", "OUT [options]", "Write data from the paper's designs as Parquet."))
    return {"": top, **commands.choices}


def _of_fit(parser: _Parser) -> None:
    general = options_of(Options)
    running = "like", "out", "aggregates", "small_count", "diagnostics", "scratch", *ENGINE_OPTIONS
    parser.add_argument("data", nargs="?", metavar="DATA", help="a Parquet, CSV or other file, a folder, or a URI")
    parser.add_argument("--config", metavar="FILE", help="a TOML file of these options; flags override it")
    parser.printing()
    parser.declare("the fit", general, [name for name in general if name not in (*READING_OPTIONS, *running)])
    parser.declare(f"options of the methods ({', '.join(methods())})", model_options())
    parser.declare("reading the data", general, READING_OPTIONS)
    parser.declare("running", general, running)


def _of_map(parser: _Parser) -> None:
    parser.add_argument("data", nargs="?", metavar="DATA", help="a table of the outcomes, or of the scans' paths")
    parser.add_argument("--config", metavar="FILE", help="a TOML file of these options; flags override it")
    parser.printing()
    parser.declare("the map", options_of(MapOptions))
    parser.declare("the model", options_of(Options), OF_THE_MODEL)
    parser.declare("reading the data", options_of(Options), READING_OPTIONS)
    parser.declare("running", options_of(Options), OF_THE_JOB)


def _of_combine(parser: _Parser) -> None:
    parser.add_argument("runs", nargs="+", metavar="RUN", help="a folder that --out wrote, or a site's --aggregates")
    parser.printing()
    parser.declare("as for fit; the first run's choices are the defaults", options_of(Options), COMBINE_OPTIONS)


def _of_pool(parser: _Parser) -> None:
    parser.add_argument("runs", nargs="+", metavar="RUN", help="a folder that --out wrote, for one imputation")
    parser.printing()
    parser.add_argument("--out", metavar="DIR", help="store the pooled estimates in this folder")


def _of_compare(parser: _Parser) -> None:
    parser.add_argument("runs", nargs="+", metavar="RUN", help="a folder that --out wrote")
    parser.add_argument("--format", metavar="NAME", help="text, markdown, latex, csv, html or docx (default: text)")
    parser.add_argument("--out", metavar="FILE", help="write it here; the file's ending can choose the format")
    parser.add_argument("--show", metavar="WHAT", action="append", help="any of errors, intervals, p and counts")
    parser.add_argument(
        "--labels",
        metavar="NAME=LABEL",
        action="append",
        help="of a variable, arm[drug], a run or a title; repeat it for each",
    )
    parser.add_argument("--decimals", metavar="N", help="for every figure (default: to suit its standard error)")
    parser.add_argument(
        "--estimates",
        metavar="KIND",
        action="append",
        help="any of coefficients (default), means and margins, with commas",
    )
    parser.add_argument("--exponentiate", action="store_true", help="show odds or rate ratios")
    parser.add_argument("--criteria", action=argparse.BooleanOptionalAction, help="QIC and CIC; may read the data")


def _of_report(parser: _Parser) -> None:
    parser.add_argument("run", metavar="RUN", help="a folder that --out wrote")
    parser.add_argument("--out", metavar="FILE", help="where to write it (default: RUN/report.html)")
    parser.add_argument("--data", metavar="DATA", help="data for the residual plots, if not those that the run names")
    parser.add_argument(
        "--residuals", action=argparse.BooleanOptionalAction, help="plot residuals, which may read the data"
    )
    parser.declare("for reading the data", options_of(Options), ENGINE_OPTIONS)


def _of_simulate(parser: _Parser) -> None:
    parser.add_argument("out", metavar="OUT", help="a new folder, or a new file that ends in .parquet")
    parser.declare("the data", options_of(Simulation))


def _parse(argv: Sequence[str] | None) -> tuple[str, dict[str, Any]]:
    """The command, and the options that were given."""
    known = parsers()
    parsed, extra = known[""].parse_known_args(argv)
    given = vars(parsed)
    command = given.pop("command", None)
    if extra:
        word = extra[0].split("=")[0]
        hint = "Put a formula or a name with spaces in quotes."
        if word.startswith("-"):
            flags = known[command or ""].flags
            hint = suggestion(_OTHERS_FLAGS.get(word, word), flags)
        elif os.path.isfile(word):  # noqa: PTH113 - it may be no path at all
            hint = "For several files name their folder, or put a pattern in quotes, as in '*.csv'."
        raise InputError(f"Unknown argument {word!r}. {hint}")
    if command is None:
        raise InputError("Name a command: fit, map, combine, pool, compare, report or simulate. See 'ddimm --help'.")
    return command, given


def _run(command: str, given: dict[str, Any]) -> str:
    """Carry out a command, and give what goes to standard output."""
    if command == "simulate":
        ddimm.simulate(**given)
        return given["out"]
    if command == "compare":
        logging.getLogger("ddimm_spark").addHandler(logging.StreamHandler())  # a table has no place for warnings
        return ddimm.compare(given.pop("runs"), **given)
    if command == "report":
        result = ddimm.load(given.pop("run"))
        if not hasattr(result, "report"):
            raise InputError("Only a fit or a map has a report. For a table of these estimates, use 'ddimm compare'.")
        path = given.pop("out", None) or import_module("ddimm_spark.runs.store").report_of(result.path)
        result.report(path, **({} if isinstance(result, ddimm.Map) else given))  # a map has no residuals
        return path
    if "config" in given:
        given = read_config(given.pop("config")) | given
    as_json, exponentiate = given.pop("json", False), given.pop("exponentiate", False)
    if command in ("combine", "pool"):
        result = getattr(ddimm, command)(given.pop("runs"), **given)
    elif "data" in given:
        result = (ddimm.fit_map if command == "map" else ddimm.fit)(
            given.pop("formula", None), given.pop("data"), **given
        )
    else:
        raise InputError(f"Name the data: ddimm {command} DATA --formula 'y ~ x' --subject id.")
    return result.to_json() if as_json else result.summary(exponentiate=exponentiate)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, turn any failure into one line, and give the exit status."""
    logging.getLogger("ddimm_spark").addHandler(logging.NullHandler())  # warnings are part of the output
    warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas")  # in parts that go unused
    errors = sys.stderr
    if "PYSPARK_GATEWAY_SECRET" in os.environ:
        errors = import_module("ddimm_spark.engines.spark.context").JavaStderr()
    with redirect_stderr(errors):
        try:
            command, given = _parse(argv)
            with redirect_stdout(sys.stderr):  # whatever a library prints must not spoil the JSON
                output = _run(command, given)
            encoding = sys.stdout.encoding or "utf-8"
            print(output.encode(encoding, "replace").decode(encoding), flush=True)  # noqa: T201
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except KeyboardInterrupt:
            return _failed("interrupted.", 1)
        except DDIMMError as error:
            return _failed(str(error), 2 if isinstance(error, InputError) else 1)
        except MemoryError:
            return _failed("out of memory. Use more groups or blocks, or fewer --workers.", 1)
        except Exception as error:
            if is_full_disk(error):
                return _failed(
                    f"the disk of {getattr(error, 'filename', None) or tempfile.gettempdir()} is full. Make room.", 1
                )
            if os.environ.get("DDIMM_TRACEBACK"):
                raise
            return _failed(f"unexpected {type(error).__name__}: {first_line(error)}. DDIMM_TRACEBACK=1 shows where.", 1)
    return 0


def _failed(message: str, status: int) -> int:
    sys.stderr.write(f"ddimm: error: {' '.join(without_secrets(message).splitlines())}\n")
    return status
