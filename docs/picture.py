"""Draw quadrangle.png, the README's picture: `python docs/picture.py`."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import PercentFormatter

import jaxquad as jq

q, (returns, factors) = jq.Quantile(0.95), jq.load_example()
losses, market = -returns["Durbl"], factors["MktRF"]
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")

left.hist(losses, np.linspace(-0.25, 0.25, 51), color="0.8")
for value, name, color, height in (
    (losses.mean(), "mean", "0.3", 0.92),
    (q.statistic(losses), "statistic: VaR", "C0", 0.92),
    (q.risk(losses), "risk: CVaR", "C3", 0.78),
):
    left.axvline(value, ymax=height + 0.07, color=color)
    left.text(
        value + 0.005, height, name, color=color, transform=left.get_xaxis_transform()
    )
left.annotate(
    "", (losses.mean(), 45), (q.risk(losses), 45), arrowprops={"arrowstyle": "<->"}
)
left.text(q.risk(losses) + 0.005, 45, "deviation", va="center")
left.set(
    title="Quantile(0.95) measures a tail",
    xlabel="monthly loss",
    yticks=[],
    ylim=(0, 85),
)

right.scatter(market, losses, 5, "0.7")
ends = np.array([market.min(), market.max()])
for each, name, color in (jq.Mean(), "least squares", "0.3"), (q, "95% line", "C0"):
    fit = jq.regress(each, market.to_numpy(), losses.to_numpy())
    right.plot(ends, fit.predict(ends[:, None]), color=color, label=name)
right.set(
    title="and its error fits a line to it", xlabel="the market's return", ylabel="loss"
)
right.set_xticks([-0.2, -0.1, 0, 0.1])
right.legend(frameon=False)

for axis in left.xaxis, right.xaxis, right.yaxis:
    axis.set_major_formatter(PercentFormatter(1, 0))
left.spines[["top", "right", "left"]].set_visible(False)
right.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_name("quadrangle.png"), dpi=110)
