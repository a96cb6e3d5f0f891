"""The manual's pictures, each drawn from the variables that its page's code leaves behind."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.fft import irfft2, rfft2


def panels(*titles):
    figure, axes = plt.subplots(1, len(titles), figsize=(8, 3), layout="constrained")
    for panel, title in zip(axes, titles, strict=True):
        panel.set_title(title, loc="left", fontsize=10)
    return figure, axes


def sparse_covariance(page):
    figure, axes = panels("change in each cell's variance", "covariance along a row of cells")
    G, X, side = page["G"], page["X"], page["side"]
    change = (X.diagonal() - G.diagonal()).reshape(side, side)
    most = np.abs(change).max()
    figure.colorbar(axes[0].imshow(change, cmap="RdBu_r", vmin=-most, vmax=most))
    row = 25 * side + np.arange(side)
    axes[1].plot(G[row[[25]]][:, row].toarray()[0], label="G")
    axes[1].plot(X.block(row[[25]], row)[0], label="X")
    axes[1].set_xlabel("cell")
    axes[1].set_yscale("symlog", linthresh=0.01)
    axes[1].legend(frameon=False)
    return figure


def risk_model(page):
    return page["result"].changes(top=3).plot().figure


def correlation(page):
    figure, axes = panels("the twenty least eigenvalues", "change in each correlation")
    G, X = page["G"].to_numpy(), page["X"].to_numpy()
    for matrix, label in ((G, "G"), (X, "X")):
        axes[0].plot(np.arange(1, 21), np.linalg.eigvalsh(matrix)[:20], "o", label=label)
    axes[0].axhline(0, color="0.7", zorder=0)
    axes[0].set_xticks([1, 5, 10, 15, 20])
    axes[0].legend(frameon=False)
    most = np.abs(X - G).max()
    figure.colorbar(axes[1].imshow(X - G, cmap="RdBu_r", vmin=-most, vmax=most))
    return figure


def many_negative(page):
    figure, axes = panels("the least eigenvalues, before and after", "one sample from X")
    side, before = page["side"], page["spectrum"]
    impulse = irfft2(np.ones(before.shape), (side, side)).ravel()
    after = rfft2((page["X"] @ impulse).reshape(side, side)).real
    is_shown = before < -2 * before.min()
    axes[0].plot(before[is_shown], after[is_shown], ".", markersize=3, label="polynomial")
    ends = before.min() * np.array([1, 0, -2])
    axes[0].plot(ends, ends.clip(0), color="0.5", linewidth=1, label="nearest PSD matrix")
    axes[0].set(xlabel="eigenvalue of G", ylabel="eigenvalue of X")
    axes[0].legend(frameon=False)
    figure.colorbar(axes[1].imshow(page["field"], cmap="RdBu_r"))
    return figure


def pipeline(page):
    figure, axes = panels("weights of the least-risk portfolio", "returns of the book")
    axes[0].plot(page["model"].loadings[:, 0], page["w"].value, ".", markersize=3)
    axes[0].set_xlabel("loading on the market")
    before = page["model"].sample(2000, rng=0) @ page["book"]
    for returns, label in ((before, "model"), (page["scenarios"] @ page["book"], "stressed")):
        axes[1].hist(returns, np.linspace(-1, 1, 50), histtype="step", label=label)
    axes[1].legend(frameon=False)
    return figure


def choices(page):
    figure, axes = panels("error of the prediction", "prediction along a stretch of the line")
    axes[0].semilogx(*zip(*page["errors"].items(), strict=True), "o-", label="kriging with X")
    axes[0].axhline(page["error"](0), color="0.5", linestyle=":", label="predicting zero")
    axes[0].axvline(page["nugget"], color="0.5", linestyle="--", label="the nugget")
    axes[0].set_xlabel("floor")
    axes[0].legend(frameon=False)
    axes[1].plot(page["data"][page["hidden"]][:40], "k.", label="hidden values")
    for floor in (1e-4, page["nugget"]):
        axes[1].plot(page["predict"](floor)[:40], label=f"floor = {floor:g}")
    axes[1].legend(frameon=False, fontsize=8)
    return figure


_PICTURES = sparse_covariance, risk_model, correlation, many_negative, pipeline, choices


def draw(name, page, folder):
    """Draw the picture of the page with this name, if it has one."""
    for picture in _PICTURES:
        if picture.__name__.replace("_", "-") == name:
            picture(page).savefig(folder / f"{name}.png", dpi=90)
