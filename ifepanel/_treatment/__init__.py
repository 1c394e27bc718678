"""Treatment effects: fit the untreated rows, impute the treated ones, and average the gaps.

With mu the mean that a model of the untreated rows imputes, and s the rows' shares, an estimate is

    sum of s * (y - mu) over some treated rows.

The sample is one panel of all the complete rows. Every fit hides some of them from the solver.

=====================================================  =============================================
``model``, ``specification``                           read the study
``schedule``, ``onsets``                               date the spells of treatment
``imputation``, ``fitting``                            fit the visible rows, and impute the others
``row_weights``, ``cross_validation``                  the recommended estimator and its tuning
``questions``, ``event_study``, ``averages``           choose the rows to average, and average them
``influence``, ``contributions``                       each estimate's implied weights on outcomes
``inference``                                          choose each estimate's standard error, from:
``linearization``, ``working_covariance``              the jackknife, and the covariance model
``assignment``, ``placebos``, ``extrapolation``        placebo assignments
``placebo_parts``, ``placebo_scaling``                 measure their gaps, and rescale those
``effect_noise``                                       how the donors' fitted effects differ
``imputation_bias``                                    the simulated bias of a nonlinear model
``hypotheses``, ``ratios``, ``bounds``                 tests, bands and further confidence intervals
``results``, ``describe``, ``figures``, ``paths``      what the user sees
=====================================================  =============================================
"""
