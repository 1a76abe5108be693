"""Machine code for JAX functions of small arrays. It knows nothing of models.

XLA runs one loop for each array operation, zeros and all. A compartmental model has a few
hundred non-zero terms, for which straight-line code is ten times faster. So `primitive.call`
takes a function apart into scalars (`tracing`, `graph`), writes them out for LLVM (`writing`)
and hands the result to XLA as one operation (`machine`). The mathematics stays in JAX.
"""
