"""`streamci study`: rerun the experiments behind the documented figures."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from streamci.errors import StreamciError


def study(
    *names: str,
    quick: Annotated[bool, Parameter(negative=())] = False,
    runs: int | None = None,
    seed: int = 0,
    out: Path = Path("study-results"),
) -> None:
    """Rerun the paper's experiments, or check the intervals on real tables or random streams.

    Prints each figure with its Monte Carlo error, beside the paper's, and writes CSV files and
    plots. It uses every core, and all but the timings depend on the seed alone.

    Example: `streamci study coverage stopping --quick`

    Parameters
    ----------
    names
        Any of coverage, stopping, plug-in, convergence, sum, mean, diagonal, sweep, moving,
        clusters, gates, windows, users, fleet and calibration. With no name, the first seven.
    quick
        Make only a few runs a cell, to end within a minute.
    runs
        Runs a cell: 400 if not given, 50 for fleet and 600 for calibration. Scenarios for sweep
        (2,000), moving (1,200), clusters (600), windows (2,160) and users (1,400). Days for gates
        (900).
    seed
        Where the random numbers start.
    out
        The folder for the CSV files and plots.
    """
    if runs is not None and runs < 2:
        raise StreamciError(f"--runs must be at least 2 to give a Monte Carlo error, not {runs}")
    if seed < 0:
        raise StreamciError(f"--seed must be 0 or more, not {seed}")
    from streamci.study import experiments

    experiments.run(names, quick, runs, seed, out)
