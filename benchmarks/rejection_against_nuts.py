"""The posterior of Fofana et al. 2017 both ways: do they agree, and which is faster?"""

import time

import arviz
import numpy as np

import tbjax
from tbjax.studies import multistrain_published as paper

QUARTILES = (0.25, 0.5, 0.75)

if __name__ == "__main__":
    model, criteria = paper.model_with_criteria(), paper.criteria()
    began = time.perf_counter()
    kept = tbjax.reject(model, criteria, 100_000)
    seconds, count = time.perf_counter() - began, kept.sizes["run"]
    print(
        f"Rejection: {count} draws in {seconds:.0f} s, {count / seconds:.1f} a second", flush=True
    )

    posterior = tbjax.sample(model, criteria, trends=False, likelihood="intervals")
    summary = posterior.summary
    least, seconds = summary["min_ess_bulk"], summary["seconds"]
    print(posterior._verdict())
    print(f"NUTS: least ESS {least:.0f} in {seconds:.0f} s, {least / seconds:.1f} a second")

    # Each quartile of the kept runs should have that share of NUTS's draws below it.
    scores = []
    for name in paper.QUARTILES:
        for share, value in zip(QUARTILES, np.quantile(kept[name], QUARTILES), strict=True):
            below = 1.0 * (posterior["posterior"][name] < value)
            size = arviz.ess(below.to_dataset(), method="mean")[name].item()
            error = np.sqrt(share * (1 - share) * (1 / count + 1 / size))
            scores.append((below.mean().item() - share) / error)
    scores = np.abs(scores)
    print(
        f"Of {scores.size} quartiles, {np.sum(scores < 2)} agree within 2 standard errors; the "
        f"worst is {scores.max():.1f}"
    )
