"""The error of a sweep in single precision, against the same sweep in double."""

import numpy as np

import tbjax
from benchmarks import common

OUTPUTS = ["incidence", "rr_pct_new", "pre_xdr_prevalence"]

if __name__ == "__main__":
    model = tbjax.models.multistrain()
    double, single = (
        tbjax.sweep(model, 2000, [2013, 2035], progress=False, float32=flag)
        for flag in (False, True)
    )
    errors = np.abs(single / double - 1)[OUTPUTS].to_dataarray()
    figures = {
        "median error": errors.median().item(),
        "worst error": errors.max().item(),
        "failed runs": (single["status"] != 0).sum().item(),
    }
    common.keep("float32", [figures])
