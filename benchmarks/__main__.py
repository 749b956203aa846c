"""Run the named benchmarks, or all but `gpu`, and print a Markdown table.

Each row is printed as it ends. A second table then has the timed rows, worst first.
"""

import argparse
import os
import platform
import sys

import jax

from benchmarks import (
    campaign,
    constrained_campaign,
    corners,
    desk,
    families,
    gpu,
    losses,
    panel,
    portfolio_campaign,
    portfolios,
    regression,
    scale,
    style_analysis,
    waiting,
)
from benchmarks.harness import HEADER, Failure, Row, despite_failure

SECTIONS = {
    section.__name__: section
    for section in (
        regression.quantile,
        regression.levels,
        regression.inexact,
        regression.evar,
        regression.real_stocks,
        regression.statsmodels,
        regression.sklearn,
        regression.first_order,
        waiting.waiting,
        waiting.many_lengths,
        waiting.compilation,
        scale.cold_start,
        scale.memory,
        scale.growth,
        gpu.host_work,
        gpu.jax_arrays,
        scale.rolling,
        scale.bootstrap,
        scale.files,
        corners.risks,
        corners.options,
        corners.small_portfolios,
        losses.cvar,
        losses.training_step,
        losses.gradient_of_a_fit,
        families.families,
        portfolios.least_risk,
        portfolios.least_cvar,
        portfolios.portfolio_process,
        portfolios.frontier,
        portfolios.walk_forward,
        style_analysis.style_analysis,
        desk.report,
        desk.forecasts,
        desk.backtest_sizes,
        scale.interval_coverage,
        campaign.campaign,
        portfolio_campaign.portfolio_campaign,
        constrained_campaign.constrained_campaign,
        gpu.gpu,
    )
}


def main():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}")
    parser.add_argument("--plot", metavar="FILE", help="only draw time against size")
    parser.add_argument("--seed", type=int, default=0, help="of the simulated panels")
    for name, default in gpu.SIZES.items():
        parser.add_argument(
            f"--{name}",
            type=int,
            nargs="*",
            default=default,
            metavar="N",
            help=f"the sizes for gpu; by default {' '.join(map(str, default))}",
        )
    arguments = parser.parse_args()
    panel.SEED = arguments.seed
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(sorted(unknown))}")
    if arguments.plot:
        return scale.plot(arguments.plot)

    devices = jax.devices()
    print(
        f"Device: {len(devices)} x {devices[0].device_kind}; {os.cpu_count()} cores, "
        f"{platform.machine()}; jax {jax.__version__}\n\n{HEADER}"
    )
    rows = []
    for name in arguments.sections or [name for name in SECTIONS if name != "gpu"]:
        sizes = {size: vars(arguments)[size] for size in gpu.SIZES if name == "gpu"}
        for row in despite_failure(name, SECTIONS[name], **sizes):
            print(row.markdown() if isinstance(row, Row) else row, flush=True)
            rows.append(row)
    timed = sorted((row for row in rows if isinstance(row, Row)), key=Row.margin)
    if len(timed) > 1:
        print("\nWorst first:\n", HEADER, *(row.markdown() for row in timed), sep="\n")
    return any(isinstance(row, Failure) for row in rows)


sys.exit(main())
