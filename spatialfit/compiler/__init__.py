"""Compile a model and its data: first to a `Problem`, then to its `Separable` form.

A `Problem` can evaluate the model at any values. The separable form writes its predictor as

    offset(t) + sum over k of  b_k * a_k(t)

The *amplitudes* b are the estimates that enter linearly. Each other parameter is an *axis* of t.
A *column* a_k(t) has one entry for each measured point, and a *term* is one amplitude times one
column. Every exact method starts from this form.
"""
