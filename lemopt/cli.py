"""The command line: arguments in, library calls out.

Commands import what they use, so that `--help` answers at once.
"""

import atexit
import gc
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import lemopt
from lemopt import registry, terminal
from lemopt.errors import InputError, choose_from
from lemopt.files import owned_files

app = typer.Typer(
    help="Clear local electricity markets on open solvers, with checked prices.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Source = Annotated[str, Argument(metavar="INSTANCE", help="A folder, workbook or bundled name.")]
Target = Annotated[Path, Argument(metavar="PATH", help="A new folder, or a new .xlsx file.")]
Method = Annotated[str | None, Option(metavar="M", help="See `lemopt list`.")]
Solver = Annotated[str | None, Option(metavar="S", help="By default, the best for each model.")]
Options = Annotated[
    list[str] | None,
    Option(metavar="KEY=VALUE", help="An option of the solver in use; may repeat."),
]
Sets = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a setting; may repeat.")
]
Out = Annotated[Path | None, Option(metavar="DIR", help="Write the tables and the report here.")]
Json = Annotated[bool, Option("--json", help="Print summary.json and nothing else.")]
Workers = Annotated[int | None, Option(min=1, max=512, metavar="N", help="Use N processes.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Use this Dask scheduler.")]
NoReport = Annotated[bool, Option("--no-report", help="Leave out report.html.")]


def _print_version(asked: bool) -> None:
    if asked:
        terminal.say(f"lemopt {lemopt.__version__}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool, Option("--version", help="Show the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    pass


@app.command("list")
def list_all() -> None:
    """Show the bundled instances, the methods and the installed solvers."""
    import tomllib

    from lemopt.solvers.dispatch import installed

    about = {
        name: tomllib.loads((path / "instance.toml").read_text(encoding="utf-8"))
        for name, path in registry.bundled().items()
    }
    instances = [(name, toml["kind"], toml.get("name", "")) for name, toml in about.items()]
    methods = []
    for kind in registry.kinds():
        try:
            (first, text), *others = registry.part(kind, "schema").SCHEMA.methods.items()
            methods += [(kind, f"{first} (default)", text), *(("", *pair) for pair in others)]
        except InputError as error:  # from another package
            terminal.warn(error.faults)
    terminal.show_rows(["Instance", "Kind", "Name"], instances)
    terminal.say("")
    terminal.show_rows(["Kind", "Method", "What it does"], methods)
    terminal.say("")
    terminal.show_rows(["Solver", "Takes"], installed().items())


@app.command()
def new(name: Annotated[str, Argument(help="A bundled instance.")], path: Target) -> None:
    """Copy a bundled instance to edit."""
    bundled = registry.bundled()
    if name not in bundled:
        raise InputError(f"There is no bundled instance '{name}'. {choose_from(name, bundled)}")
    _save(lemopt.load(bundled[name]), path)
    if path.is_dir() and (notice := bundled[name] / "LICENSE").exists():
        (path / notice.name).write_bytes(notice.read_bytes())


@app.command()
def generate(
    kind: Annotated[str, Argument(help="A kind of market; see `lemopt list`.")],
    path: Target,
    size: Annotated[int, Option(metavar="N", help="Players, or buses for a feeder.")],
    periods: Annotated[int | None, Option(metavar="T", help="The number of periods.")] = None,
    seed: Annotated[int, Option(metavar="S", help="The same seed gives the same data.")] = 0,
) -> None:
    """Write a synthetic instance."""
    _save(lemopt.generate(kind, size, periods, seed), path)


@app.command("import")
def import_feeder(
    file: Annotated[Path, Argument(help="pandapower .json, MATPOWER .m or OpenDSS .dss.")],
    path: Target,
    kind: Annotated[
        str | None,
        Option(metavar="K", help="network keeps every phase. By default primary, if it fits."),
    ] = None,
    offers: Annotated[bool, Option("--offers", help="Bring in its ranges and costs.")] = False,
    periods: Annotated[
        int | None, Option(metavar="N", help="Bring in the first N steps of its time series.")
    ] = None,
) -> None:
    """Write a feeder from another tool as an instance."""
    _save(lemopt.import_feeder(file, kind, offers=offers, periods=periods), path)


@app.command()
def meters(
    files: Annotated[
        list[str], Argument(metavar="[NAME=]FILE...", help="Files, folders or patterns.")
    ],
    out: Annotated[Path, Option(metavar="PATH", help="A new folder, or a new .xlsx file.")],
    timezone: Annotated[str | None, Option(metavar="ZONE", help="Such as Europe/Vienna.")] = None,
    prices: Annotated[Path | None, Option(metavar="FILE", help="Prices over time.")] = None,
    import_price: Annotated[float | None, Option(help="Per kWh; added to --prices.")] = None,
    export_price: Annotated[float | None, Option(help="Per kWh; added to --prices.")] = None,
    unit: Annotated[
        list[str] | None,
        Option(
            metavar="[FILE=]U", help="kWh, Wh, MWh, kW or W; and per_kWh, per_MWh or cents_per_kWh."
        ),
    ] = None,
    stamps: Annotated[
        list[str] | None, Option(metavar="[FILE=]start|end", help="Of each interval.")
    ] = None,
    cumulative: Annotated[bool | None, Option(help="Readings are running totals.")] = None,
    date_order: Annotated[str | None, Option(metavar="dmy|mdy", help="Of 03/04/2026.")] = None,
    decimal: Annotated[str | None, Option(metavar="MARK", help="A point or a comma.")] = None,
    columns: Annotated[
        list[str] | None,
        Option(
            metavar="ROLE=A,B", help="For import, export, load, pv, time or member; may repeat."
        ),
    ] = None,
    column: Annotated[str | None, Option(metavar="NAME", help="Of --prices.")] = None,
    gaps: Annotated[
        str, Option(metavar="refuse|zero|typical", help="Missing readings.")
    ] = "refuse",
    currency: Annotated[str | None, Option(metavar="EUR", help="The label for money.")] = None,
) -> None:
    """Write downloaded meter files as a community. Options say only what a file does not."""
    from lemopt.decomposition.executors import track
    from lemopt.meters import community
    from lemopt.meters.options import Options, named_columns

    of_prices = [name for name in unit or [] if "per_" in name.rpartition("=")[2].lower()]
    of_meters = [name for name in unit or [] if name not in of_prices]
    shared = {"timezone": timezone, "date_order": date_order, "decimal": decimal}
    found = community.find_files(files, prices if prices and prices.exists() else None)
    options = Options.checked(
        **shared,
        **community.by_file(found, unit=of_meters, stamps=stamps or []),
        cumulative=cumulative,
        columns=named_columns(columns or []),
        for_one_file=len(found) == 1,
    )
    with terminal.progress_bars() as progress:
        members = community.read_members(
            track(found, "Reading files", len(found), progress), options
        )
    priced = None
    if prices:
        per = of_prices[-1].rpartition("=")[2] if of_prices else None
        priced = lemopt.read_prices(prices, unit=per, column=column, **shared)
    try:
        tables = community.tables(members, priced, import_price, export_price)
    finally:
        terminal.say("\n".join(members.summary()))
    if priced is not None:
        terminal.say(f"{prices}: {priced.attrs['about']}; mean {priced['price'].mean():.4g} a kWh")
    _save(lemopt.Instance("community", **tables, gaps=gaps, currency=currency), out, "compare")


@app.command()
def check(source: Source, sets: Sets = None) -> None:
    """Report every fault in an instance."""
    instance = _load(source, sets)
    terminal.warn(instance.warnings)
    terminal.say(f"{source}: no faults.", "bold green")
    terminal.show_rows(None, instance._facts().items())


@app.command()
def solve(
    source: Source,
    method: Method = None,
    solver: Solver = None,
    option: Options = None,
    sets: Sets = None,
    out: Out = None,
    json: Json = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    no_report: NoReport = False,
) -> None:
    """Clear a market, and check the outcome."""

    instance = _load(source, sets)
    if out:
        owned_files(out)  # a bad folder is refused before the work, not after it
    with _running(solver, option, workers, scheduler) as how:
        result = lemopt.solve(instance, method, **how)
    terminal.warn(result.warnings)
    if out:
        result.save(out, report=not no_report)
    if json:
        _print_json(result.summary())
    else:
        terminal.show_result(result)
        _point_to(out, no_report)
    raise typer.Exit(0 if result.usable else 1)


@app.command()
def export(
    source: Source,
    file: Annotated[Path, Argument(help="Ends in .lp, .nl or .mps.")],
    stage: Annotated[str | None, Option(metavar="NAME", help="Where there are several.")] = None,
    period: Annotated[str | None, Option(metavar="P", help="Only this period.")] = None,
    sets: Sets = None,
) -> None:
    """Write the model for another solver."""
    instance = _load(source, sets)
    terminal.warn(instance.warnings)
    lemopt.export(instance, file, stage, period)
    terminal.say(f"Wrote {file}")


@app.command()
def compare(
    source: Source,
    methods: Annotated[str | None, Option(metavar="A,B", help="By default, all.")] = None,
    solver: Solver = None,
    option: Options = None,
    sets: Sets = None,
    out: Out = None,
    json: Json = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    no_report: NoReport = False,
) -> None:
    """Run several methods on one instance."""
    from lemopt.studies.compare import run_comparison

    instance = _load(source, sets)
    with _running(solver, option, workers, scheduler) as how:
        done = run_comparison(instance, methods, out, not no_report, **how)
    terminal.warn(done.warnings)
    terminal.warn(f"{method} was skipped: {reason}" for method, reason in done.skipped.items())
    if json:
        _print_json(done.summary())
    else:
        terminal.show_study(done.table, "method")
        _point_to(out, no_report)
    raise typer.Exit(0 if all(result.usable for result in done.results.values()) else 1)


@app.command()
def sweep(
    source: Source,
    vary: Annotated[
        list[str],
        Option(
            metavar="KEY=V1,V2", help="A setting, method, solver or TABLE.NAME.COLUMN; may repeat."
        ),
    ],
    out: Annotated[Path, Option(metavar="DIR", help="Runs that are here are not repeated.")],
    method: Method = None,
    solver: Solver = None,
    option: Options = None,
    sets: Sets = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    no_report: NoReport = False,
) -> None:
    """Run every combination of some settings or cells."""
    from lemopt.data.result import USABLE

    instance = _load(source, sets)
    terminal.warn(instance.warnings)
    grid = {k: [v.strip() for v in text.split(",")] for k, text in _pairs(vary, "--vary").items()}
    with _running(solver, option, workers, scheduler) as how:
        table = lemopt.sweep(instance, grid, method, out=out, report=not no_report, **how)
    terminal.show_study(table, "run")
    terminal.say(f"Wrote {out / 'sweep.csv'}{'' if no_report else ', and report.html with plots'}")
    raise typer.Exit(0 if table["status"].isin(USABLE).all() else 1)


def _pairs(given: list[str] | None, flag: str) -> dict[str, str]:
    pairs = {}
    for text in given or []:
        key, equals, value = (part.strip() for part in text.partition("="))
        if not (key and equals):
            raise InputError(f"{flag} '{text}' needs a key and a value. Write {flag} KEY=VALUE.")
        if key in pairs:
            raise InputError(f"{flag} names '{key}' twice. Keep one.")
        pairs[key] = value
    return pairs


@contextmanager
def _running(
    solver: str | None, options: list[str] | None, workers: int | None, scheduler: str | None
) -> Iterator[dict[str, Any]]:
    """The arguments that `solve`, `compare` and `sweep` share."""
    from lemopt.decomposition.executors import open_executor

    typed = {key: _typed(text) for key, text in _pairs(options, "--option").items()}
    with (
        open_executor(workers, scheduler) as executor,
        terminal.progress_bars() as bars,
        _leaving_at_sigterm() if executor else nullcontext(),
    ):
        yield {"solver": solver, "solver_options": typed, "executor": executor, "progress": bars}


@contextmanager
def _leaving_at_sigterm() -> Iterator[None]:
    """In good order, so that the workers are stopped too."""
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _typed(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def _load(source: str, sets: list[str] | None) -> Any:
    settings = _pairs(sets, "--set")
    return lemopt.load(source, **{k: v.strip("\"'") or None for k, v in settings.items()})


def _save(instance: Any, path: Path, then: str = "solve") -> None:
    instance.save(path)
    terminal.warn(instance.warnings)
    terminal.say(f"Wrote {path}. Next: lemopt {then} {path}")


def _print_json(summary: dict[str, Any]) -> None:
    from lemopt.data.result import to_json

    sys.stdout.write(to_json(summary))


def _point_to(out: Path | None, no_report: bool) -> None:
    if out:
        terminal.say(f"Wrote {out if no_report else out / 'report.html'}")


def main() -> None:
    gc.set_threshold(100_000)  # imports and models make many objects, which all survive
    atexit.register(gc.freeze)  # the system takes them back faster than a last collection would
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a name that the terminal cannot show
    try:
        app(prog_name="lemopt")
    except InputError as error:
        terminal.fail(str(error))
        sys.exit(2)
    except Exception as error:
        if os.environ.get("LEMOPT_DEBUG"):
            raise
        known = isinstance(error, OSError | MemoryError)
        hint = "" if known else " This is a bug in lemopt; LEMOPT_DEBUG=1 shows where."
        terminal.fail(f"{type(error).__name__}: {error}.{hint}")
        sys.exit(1)
