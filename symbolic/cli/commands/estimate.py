import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import symobs

from ...errors import ComputationError, InputError
from ..arguments import DataFiles, MethodOptions, ModelName, OutFolder, PlantFile
from ..assignments import assignments, method_options

if TYPE_CHECKING:
    from ...estimators.estimate import Estimate
    from ...estimators.forecast import Plan
    from ...model.model import Model


def command(
    model: ModelName,
    data: DataFiles,
    out: OutFolder,
    method: Annotated[
        str | None,
        typer.Option(help="ekf, ukf, pf, mhe and so on. Default: the plant file's, or else ekf."),
    ] = None,
    smooth: Annotated[
        bool, typer.Option("--smooth", help="Let each estimate use the later rows too.")
    ] = False,
    plant: PlantFile = None,
    seed: Annotated[
        int | None, typer.Option(min=0, help="The seed of a method that draws random numbers.")
    ] = None,
    option: MethodOptions = None,
    variant: Annotated[
        list[str] | None,
        typer.Option(metavar="MODEL", help="A rival model for imm or mmae. May be repeated."),
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the checkpoint in the output folder.")
    ] = False,
    forecast: Annotated[
        str | None,
        typer.Option(metavar="LENGTH", help='Look ahead by a length (14, "36 h") or up to a date.'),
    ] = None,
    plan: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE|NAME=VALUE", help="The inputs to assume in the forecast."),
    ] = None,
) -> None:
    """Estimate what is not measured. Writes estimates.csv and report.html."""
    from ...estimators.progress import progress_bar

    loaded = symobs.load(model)
    options = method_options(option, symobs.estimator)
    if seed is not None:
        options["seed"] = seed
    if variant:
        options["variants"] = [symobs.load(name) for name in variant]
    if any(file.resolve() == (out / "estimates.csv").resolve() for file in data):
        raise InputError(f"The results would replace the records in {out}. Choose another --out.")
    planned = _plan(plan, loaded, plant)
    with progress_bar("Reading"):
        records = symobs.read_data(loaded, *data, plant=plant, growing=resume)
    print(*records.notes, sep="\n")
    if not records.outputs:
        raise InputError(
            "No column holds an output of the model, so there is nothing to estimate from. Map "
            "one in a plant file; `symobs init MODEL DATA` writes one to start from."
        )
    estimate = symobs.estimator(loaded, method, **options).run(
        records,
        smooth=smooth,
        forecast=forecast,
        plan=planned,
        checkpoint=out / "checkpoint.npz" if resume or not smooth else None,
        resume=resume,
        progress=True,
    )
    with progress_bar("Writing"):
        written, cautions = _write(estimate, out)
    _summarise(estimate, written, cautions)


def _plan(entries: list[str] | None, model: "Model", plant: Path | None) -> "Plan | None":
    from ...data.plans import read_plan

    if not entries:
        return None
    if len(entries) == 1 and ("=" not in entries[0] or Path(entries[0]).exists()):
        return read_plan(model, entries[0], plant)
    return {**assignments(entries, "--plan", nested=False)}


def _write(estimate: "Estimate", out: Path) -> tuple[list[Path], list[str]]:
    """Return the files that were written, and what the report's summary warns of."""
    estimates, forecast = out / "estimates.csv", out / "forecast.csv"
    estimate.to_csv(estimates)
    if estimate.forecast is not None:
        estimate.forecast.to_csv(forecast)
    document = symobs.estimate_report(estimate)
    report = document.write(out)
    _tidy(estimates, forecast if estimate.forecast is None else None)
    written = [estimates, report] if estimate.forecast is None else [estimates, forecast, report]
    return written, [title for title in document._cautions() if title != "Warning"]


def _tidy(estimates: Path, old_forecast: Path | None) -> None:
    """Remove the drafts of killed runs, and an earlier run's forecast, which would look current."""
    with suppress(OSError):
        for name in ("checkpoint.npz", "estimates.csv", "forecast.csv", "report.html"):
            for draft in estimates.parent.glob(f".{name}.*.part"):
                if time.time() - draft.stat().st_mtime > 600:
                    draft.unlink()
        if old_forecast is not None:
            with estimates.open("rb") as new, old_forecast.open("rb") as old:
                is_ours = new.readline() == old.readline()
            if is_ours:
                old_forecast.unlink()


def _summarise(estimate: "Estimate", written: list[Path], cautions: list[str]) -> None:
    from ...errors import counted, listing

    for warning in estimate.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    resumed = f", {estimate.resumed_rows} of them from the checkpoint" * bool(estimate.resumed_rows)
    print(f"Ran the {estimate.title} over {counted(len(estimate.time), 'row')}{resumed}.")
    print(f"Wrote {listing(written)}.")
    if cautions:
        print(f"See the warnings in the report's summary: {'; '.join(cautions)}.")
    for what, part in (("estimator", estimate), ("forecast", estimate.forecast)):
        if part is not None and part.diverged_at is not None:
            raise ComputationError(
                f"The {what} diverged at {part.data.label(part.diverged_at)}: "
                f"{str(part.failure).rstrip('.')}. The rows before that are kept, and the later "
                "ones are empty."
            )
