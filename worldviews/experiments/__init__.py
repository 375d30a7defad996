"""Experiments, which turn random runs into estimates with confidence intervals.

- `replications` repeats a model on independent random numbers, and `sweeps` does so for several variants.
- `batches` takes intervals from one long run, and `warmup` suggests how much of a run's start to leave out.
- `agreement` compares kernels over many replications.
- `fitting` turns observed data into a model's inputs, and `validation` tests its outputs against such data.

Three modules serve the others. `tasks` runs replications in parallel, `journal` stores them so that an
experiment can be resumed, and `reruns` checks that a model written in Python gives repeatable results.
"""
