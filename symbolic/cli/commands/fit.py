from pathlib import Path
from typing import Annotated

import typer

import symobs

from ..arguments import DataFiles, MethodOptions, ModelName, PlantFile, comma_list
from ..assignments import method_options


def command(
    model: ModelName,
    data: DataFiles,
    out: Annotated[Path, typer.Option(help="The plant file to write, for estimate --plant.")],
    plant: PlantFile = None,
    parameters: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="Parameters to fit. Default: the unknown ones."),
    ] = None,
    noise: Annotated[
        str | None,
        typer.Option(metavar="A,B", help='Process noise to fit. Default: all; "" for none.'),
    ] = None,
    sensors: Annotated[
        str | None,
        typer.Option(metavar="A,B", help='Sensor noise to fit. Default: all; "" for none.'),
    ] = None,
    before: Annotated[
        str | None, typer.Option(metavar="TIME", help="Use only the rows before this time or date.")
    ] = None,
    method: Annotated[
        str | None, typer.Option(help="ekf or ukf. Default: the plant file's, or else ekf.")
    ] = None,
    option: MethodOptions = None,
) -> None:
    """Fit noise levels and unknown parameters to records, and write them as a plant file."""
    from ...estimators.progress import progress_bar

    if any(file.resolve() == out.resolve() for file in (*data, Path(model))):
        raise symobs.InputError(f"The plant file would replace {out}. Choose another --out.")
    loaded = symobs.load(model)
    options = method_options(option, symobs.fit)
    records = symobs.read_data(loaded, *data, plant=plant)
    print(*records.notes, "", sep="\n")
    with progress_bar("Fitting"):
        result = symobs.fit(
            loaded,
            records,
            parameters=comma_list(parameters),
            noise=comma_list(noise),
            sensors=comma_list(sensors),
            before=before,
            method=method,
            **options,
        )
    print(result)
    if not result.converged and plant and plant.resolve() == out.resolve():
        raise symobs.ComputationError(f"The fit did not converge, so {out} is left as it was.")
    result.write_plant(out, plant)
    print(f"\nWrote {out}.")
    if not result.converged:
        raise symobs.ComputationError(f"The fit did not converge. {out} has the best values found.")
