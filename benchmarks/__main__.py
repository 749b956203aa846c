"""Run the named benchmarks, or all but `gpu`, and print a Markdown table."""

import argparse
import os
import platform

import jax

from benchmarks import (
    campaign,
    constrained_campaign,
    desk,
    families,
    gpu,
    losses,
    portfolio_campaign,
    portfolios,
    regression,
    scale,
    style_analysis,
    waiting,
)
from benchmarks.harness import HEADER
from benchmarks.peers import Missing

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
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(sorted(unknown))}")
    if arguments.plot:
        return scale.plot(arguments.plot)

    devices = jax.devices()
    print(
        f"Device: {len(devices)} x {devices[0].device_kind}; {os.cpu_count()} cores, "
        f"{platform.machine()}; jax {jax.__version__}\n\n{HEADER}"
    )
    for name in arguments.sections or [name for name in SECTIONS if name != "gpu"]:
        try:
            for row in SECTIONS[name]():
                print(row if isinstance(row, str) else row.markdown(), flush=True)
        except Missing as missing:
            print(f"| {name} | skipped | | | | | {missing} |", flush=True)


main()
