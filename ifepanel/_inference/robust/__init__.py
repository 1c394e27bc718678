"""The robust bias correction, whose confidence intervals allow for dependence within clusters.

Let b be the uncorrected estimate. The bias is removed in one of three ways.

``indirect_inference``
    Static logit and probit models, binary models with factors, and static linear models with
    factors. Draws at coefficients b0 are refitted, and average to m. With g the slope of the
    binding function, the corrected estimate is b0 + (b - m) / g.
``adjusted_score``
    Other models with a lagged outcome. With S(beta) the score after the effects are profiled
    out, the corrected estimate solves S(beta) = E[S(beta) | beta], and the expectation is
    simulated. ``pass_through`` allows for outcomes whose distribution the draws do not match.
``correction.by_formula``
    Static Poisson models, static linear models without factors, and lags that cannot be
    simulated: the analytical correction, with squared residuals for the variances.

``uncertainty`` then combines a delete-a-cluster jackknife with the spread of the draws, divides
by g, and counts a fraction of the correction as estimation error. ``constants`` holds the
tuning constants.
"""
