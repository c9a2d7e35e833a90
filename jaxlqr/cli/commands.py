"""The commands and their options."""

from importlib import resources
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from jaxlqr._base.errors import InputError
from jaxlqr.cli import output

app = typer.Typer(
    help="Measure what it costs to learn to control a linear system.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _number(text: str) -> float:
    """Read 1e5 as well as 100000, and keep a long integer exact."""
    return int(text) if text.lstrip("-").isdigit() else float(text)


def _count(help: str) -> typer.models.OptionInfo:
    return Option(parser=_number, metavar="N", help=help)


Name = Annotated[
    str, Argument(metavar="PLANT_OR_STUDY", help="A plant's or a protocol's name, or a file.")
]
Result = Annotated[Path, Argument(help="A runs.nc, or the folder that holds it.")]
Horizon = Annotated[float | None, _count("The number of steps T, such as 1e5.")]
Seeds = Annotated[float | None, _count("How many independent runs.")]
Seed = Annotated[float | None, _count("Picks the noise.")]
Method = Annotated[
    str | None,
    Option(help="step plays every step; leap draws long stretches at once, for horizons to 1e15."),
]
Dt = Annotated[float | None, Option(help="Hold a continuous-time plant for steps of this length.")]
Continuous = Annotated[
    bool | None, Option("--continuous/--discrete", help="The time base, if the file does not say.")
]
Outputs = Annotated[
    bool, Option("--outputs", help="Measure only y = Cx of a plant file, and not its state.")
]
Units = Annotated[
    str | None, Option(help="given or natural. For a plant file, natural if its units matter.")
]
Start = Annotated[
    str | None,
    Option(
        help="safe lets the learners leave their first gain only on evidence; fixed is the paper's."
    ),
]
Chosen = Annotated[str | None, Option(help="A controller of the study, or a kind such as hint_b.")]
Parameters = Annotated[
    list[str] | None,
    Option("--parameter", "-p", help="Such as plant.A or hint.decay. Repeat for more."),
]
Workers = Annotated[int | None, Option(help="Start a local Dask cluster of this many workers.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Use this Dask scheduler.")]
Math = Annotated[
    bool, Option("--math", help="Set what stands between dollar signs in a name as mathematics.")
]


@app.command()
def run(
    target: Name,
    horizon: Horizon = None,
    seeds: Seeds = None,
    seed: Seed = None,
    method: Method = None,
    out: Annotated[
        Path | None, Option(help="The output folder. By default, one under jaxlqr-results.")
    ] = None,
    force: Annotated[
        bool, Option("--force", help="Replace a different study in the folder.")
    ] = False,
    summary_only: Annotated[
        bool, Option("--summary-only", help="Keep statistics, not every seed.")
    ] = False,
    target_error: Annotated[
        float | None, Option(help="Add seeds until this relative standard error.")
    ] = None,
    max_seeds: Annotated[float | None, _count("The cap on those seeds.")] = None,
    risk: Annotated[
        bool | None,
        Option("--risk/--no-risk", help="Count rare aborts. By default, where they could matter."),
    ] = None,
    precision: Annotated[str | None, Option(help="float64 or float32.")] = None,
    threads: Annotated[
        int | None, Option(help="Local threads. By default, one a core or GPU.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    dt: Dt = None,
    continuous: Continuous = None,
    units: Units = None,
    start: Start = None,
    outputs: Outputs = False,
) -> None:
    """Simulate, print the results, and write runs.nc, summary.csv and regret.png."""
    from jaxlqr.cli import clusters, simulating, targets

    clusters.leave_gpus_to_workers(workers, scheduler)
    study = targets.Target(target, dt, continuous, units, start, outputs).study(
        risk=risk,
        horizon=horizon,
        seeds=seeds,
        seed=seed,
        method=method,
        summary_only=summary_only or None,
        target_error=target_error,
        max_seeds=max_seeds,
        precision=precision,
    )
    simulating.run(study, Path(target).stem, out, force, threads, workers, scheduler)


@app.command()
def summary(
    result: Result,
    format: Annotated[str | None, Option(help="latex, markdown or csv, for a paper.")] = None,
    math: Math = False,
) -> None:
    """Print the tables of a saved result."""
    from jaxlqr.cli import summaries
    from jaxlqr.report.tables import table
    from jaxlqr.results.netcdf import load

    if math and format is None:
        raise InputError("--math is for a paper's table. Add --format latex or --format markdown.")
    if format is None:
        summaries.show(load(result))
    else:
        typer.echo(table(load(result), format, math=math), nl=False)


@app.command()
def plot(
    result: Result,
    out: Annotated[
        Path | None, Option(help="The picture. By default, regret.png beside the result.")
    ] = None,
    statistic: Annotated[str, Option(help="mean, median or iqm.")] = "mean",
    variable: Annotated[
        str, Option(help="pseudo_regret, regret, suboptimality, model_error, or one you added.")
    ] = "pseudo_regret",
    quantiles: Annotated[
        tuple[float, float] | None,
        Option(metavar="LOW HIGH", help="Draw the band between these quantiles of the seeds."),
    ] = None,
    math: Math = False,
    least_regret: Annotated[
        bool,
        Option(
            "--least-regret/--no-least-regret",
            help="Draw the least regret that a learner with no hint can have.",
        ),
    ] = True,
) -> None:
    """Draw a saved result."""
    from jaxlqr.report.plotting import plot
    from jaxlqr.results.folder import PICTURE
    from jaxlqr.results.netcdf import load

    out = out or (result if result.is_dir() else result.parent) / PICTURE
    plot(
        load(result),
        out,
        statistic=statistic,
        variable=variable,
        quantiles=quantiles,
        math=math,
        least_regret=least_regret,
    )
    output.say(f"Wrote {out}")


@app.command()
def plants() -> None:
    """List the catalogue of plants."""
    from jaxlqr.plants import catalogue

    loaded = {name: catalogue.load(name) for name in catalogue.every_name()}
    rows = [(name, p.n, p.m, *catalogue.about(name).values()) for name, p in loaded.items()]
    output.table(["name", "n", "m", "description", "source"], rows, numbers=False)
    output.say("The chain, the rod and the string come in any size, as in mass_chain_50.")


@app.command()
def identify(
    logs: Annotated[list[Path], Argument(metavar="LOG...", help="CSV, Excel, .mat or .npz files.")],
    states: Annotated[
        list[str] | None, Option(help="The states' columns, such as T1,T2. By default, x1, x2, ...")
    ] = None,
    outputs: Annotated[
        list[str] | None,
        Option(
            help="The outputs' columns, if not the whole state is measured. By default, y1, ..."
        ),
    ] = None,
    order: Annotated[
        int | None,
        Option(help="The number of states behind the outputs. By default, it is chosen."),
    ] = None,
    inputs: Annotated[
        list[str] | None, Option(help="The inputs' columns. By default, u or u1, u2, ...")
    ] = None,
    time: Annotated[
        list[str] | None, Option(help="The clock's column, or none. By default, found by its name.")
    ] = None,
    dayfirst: Annotated[
        bool | None,
        Option("--dayfirst/--monthfirst", help="How to read a date such as 01/03/2024."),
    ] = None,
    sheet: Annotated[str | None, Option(help="The sheet, in a workbook that has several.")] = None,
    wrap: Annotated[
        list[str] | None,
        Option(help="A state or output that wraps, with its period, such as heading=360."),
    ] = None,
    keep_outliers: Annotated[
        bool, Option("--keep-outliers", help="Keep the steps that the plant could not have made.")
    ] = False,
    keep_states: Annotated[
        bool,
        Option("--keep-states", help="Write a study of states even if that fit does not hold."),
    ] = False,
    q: Annotated[
        float, Option("--q", help="The weight Q of each state or output in the cost.")
    ] = 1.0,
    r: Annotated[float, Option("--r", help="The weight R of each input in the cost.")] = 1.0,
    out: Annotated[
        Path | None, Option(help="The study file to write. By default, the log's name with .toml.")
    ] = None,
    force: Annotated[
        bool, Option("--force", help="Replace the study file and its picture.")
    ] = False,
) -> None:
    """Fit a plant to a log, say what the log could not tell, and write a study of that plant."""
    from jaxlqr.cli import identifying

    columns = {
        "states": identifying.names(states),
        "outputs": identifying.names(outputs) or (order is not None and not states),
        "inputs": identifying.names(inputs),
        "time": False if identifying.names(time) == ["none"] else identifying.names(time),
        "dayfirst": dayfirst,
        "sheet": sheet,
        "wraps": identifying.periods(wrap),
        "keep_outliers": keep_outliers,
    }
    out = out or Path(logs[0].stem + ".toml")
    identifying.run(
        logs, columns, {"Q": q, "R": r, "order": order}, out, force=force, keep_states=keep_states
    )


@app.command()
def protocols(
    name: Annotated[str | None, Argument(help="Print this one's study file.")] = None,
) -> None:
    """List the published experiments, or print one to copy and edit."""
    from jaxlqr import protocols

    if name:
        typer.echo(protocols.text(name), nl=False)
        return
    rows = [(k, protocols.text(k).partition("\n")[0][2:]) for k in protocols.names()]
    output.table(["name", "description"], rows, numbers=False)


@app.command()
def init(path: Annotated[Path, Argument(help="The file to write.")] = Path("study.toml")) -> None:
    """Write a commented study to start from."""
    try:
        with path.open("xb") as file:
            file.write(resources.files("jaxlqr").joinpath("study/template.toml").read_bytes())
    except (FileExistsError, FileNotFoundError, IsADirectoryError) as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another name.") from None
    output.say(f"Wrote {path}. Run it with: jaxlqr run {path}")


@app.command()
def check(
    target: Name,
    dt: Dt = None,
    continuous: Continuous = None,
    units: Units = None,
    outputs: Outputs = False,
) -> None:
    """Say whether a plant can be controlled, and what that means for each algorithm."""
    from jaxlqr.cli import inspecting, targets

    inspecting.check(targets.Target(target, dt, continuous, units, outputs=outputs))


@app.command()
def devices(
    check: Annotated[
        bool, Option("--check", help="Compare the device's numbers and speed with the CPU's.")
    ] = False,
) -> None:
    """Say which devices a run will use."""
    from jaxlqr.cli import inspecting, selfcheck

    if check:
        selfcheck.compare()
    else:
        inspecting.devices()


@app.command()
def audit(
    target: Name,
    algorithm: Annotated[str | None, Option(help="hint_b or hint_a. By default, both.")] = None,
    horizon: Horizon = None,
    seeds: Seeds = None,
    seed: Seed = None,
    c0: Annotated[float | None, Option("--c0", help="C0. By default, estimated.")] = None,
    epsilon0: Annotated[float | None, Option(help="epsilon0. By default, estimated.")] = None,
    dt: Dt = None,
    continuous: Continuous = None,
) -> None:
    """Run the paper's algorithms with their theorems' constants, and check each claim."""
    from jaxlqr.cli import inspecting, targets

    given = targets.given(horizon=horizon, seeds=seeds, seed=seed, C0=c0, epsilon0=epsilon0)
    inspecting.audit(targets.Target(target, dt, continuous, "given"), algorithm, given)


@app.command()
def advise(
    target: Name,
    count: Annotated[
        int | None, Option(help="How many entries. By default, n more than B has.")
    ] = None,
    out: Annotated[Path, Option(help="The folder for advice.csv and .png.")] = Path(
        "jaxlqr-results"
    ),
    dt: Dt = None,
    continuous: Continuous = None,
) -> None:
    """Say which entries of A and B are worth knowing, and what each buys."""
    from jaxlqr.cli import inspecting, targets

    inspecting.advise(targets.Target(target, dt, continuous), count, out)


@app.command()
def risk(
    target: Name,
    controller: Chosen = None,
    horizon: Horizon = None,
    seed: Seed = None,
    dt: Dt = None,
    continuous: Continuous = None,
    units: Units = None,
    start: Start = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Estimate the chance of an abort, however rare, and the regret that it adds."""
    from jaxlqr.cli import clusters, risks, targets

    clusters.leave_gpus_to_workers(workers, scheduler)
    study = targets.Target(target, dt, continuous, units, start).study(horizon=horizon, seed=seed)
    with clusters.client_for(workers, scheduler) as client:
        risks.risk(study, controller, client)


@app.command()
def warmup(
    target: Name,
    controller: Chosen = None,
    horizon: Horizon = None,
    seed: Seed = None,
    dt: Dt = None,
    continuous: Continuous = None,
    units: Units = None,
    start: Start = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Find the warm-up of least expected regret, rare aborts included."""
    from jaxlqr.cli import clusters, risks, targets

    clusters.leave_gpus_to_workers(workers, scheduler)
    study = targets.Target(target, dt, continuous, units, start).study(horizon=horizon, seed=seed)
    with clusters.client_for(workers, scheduler) as client:
        risks.warmup(study, controller, client)


@app.command()
def sensitivity(
    target: Name,
    controller: Chosen = None,
    parameters: Parameters = None,
    horizon: Horizon = None,
    seeds: Seeds = None,
    seed: Seed = None,
    method: Method = None,
    difference: Annotated[
        float | None, Option(help="Add central differences of this relative step.")
    ] = None,
    out: Annotated[Path, Option(help="The folder for sensitivity.csv and .png.")] = Path(
        "jaxlqr-results"
    ),
    dt: Dt = None,
    continuous: Continuous = None,
    units: Units = None,
    start: Start = None,
    outputs: Outputs = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Rank the derivatives of expected regret, and draw them for the matrices."""
    from jaxlqr.cli import clusters, sensitivities, targets

    clusters.leave_gpus_to_workers(workers, scheduler)
    study = targets.Target(target, dt, continuous, units, start, outputs).study(
        horizon=horizon, seeds=seeds, seed=seed, method=method
    )
    with clusters.client_for(workers, scheduler) as client:
        sensitivities.sensitivity(study, controller, parameters, difference, out, client)


@app.command()
def tune(
    target: Name,
    parameters: Parameters = None,
    controller: Chosen = None,
    horizon: Horizon = None,
    seeds: Seeds = None,
    seed: Seed = None,
    method: Method = None,
    steps: Annotated[int, Option(help="Optimiser steps.")] = 60,
    optimizer: Annotated[
        str | None, Option(help="An optax optimiser, such as adam, sgd or lbfgs.")
    ] = None,
    learning_rate: Annotated[float | None, Option(help="Its learning rate.")] = None,
    maximize: Annotated[bool, Option("--maximize", help="Find the worst case.")] = False,
    max_norm: Annotated[float | None, Option(help="A bound on each parameter's norm.")] = None,
    dt: Dt = None,
    continuous: Continuous = None,
    units: Units = None,
    start: Start = None,
    outputs: Outputs = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Optimise parameters with optax, and measure the gain on fresh seeds."""
    from jaxlqr.cli import clusters, sensitivities, targets

    clusters.leave_gpus_to_workers(workers, scheduler)
    study = targets.Target(target, dt, continuous, units, start, outputs).study(
        horizon=horizon, seeds=seeds, seed=seed, method=method
    )
    chosen = sensitivities.optimizer(optimizer, learning_rate)
    with clusters.client_for(workers, scheduler) as client:
        sensitivities.tune(
            study,
            controller,
            parameters or [],
            optimizer=chosen,
            steps=steps,
            maximize=maximize,
            max_norm=max_norm,
            client=client,
        )
