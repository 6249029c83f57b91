"""The simulated method of moments, and minimum distance. In reading order:

matching_estimator  what the two estimators share
smm_estimator       the estimator
minimum_distance    its twin, with a formula in place of the simulator
simulation_options  its own options, checked
shocks              the random numbers of each draw
kept                a solution, safe from a solver that overwrites it
solutions           parameters -> the model's solution
sample_labels       units and periods in samples and resamples
simulator           shocks and a solution -> a sample
cells               statistics of any shape -> named cells
layout              the same for a formula, whose tables may lack labels
sample_moments      a sample -> its moments
exact               a formula, as a single draw without noise
contributions       each draw's moments, matched to the data's
store               simulations by draws and point, in a file or in memory
runs                many draws, in parallel and only once
recognition         finding a problem's store, and checking its values
statistics          the covariance of moments that have no rows
simulated_model     what all simulated models share
conditional         each row's moments less their simulated mean
unconditional       the data's moments less their mean over simulated samples
data_checks         signs in the data that moments or their S will mislead
assembly            from data and options to one of those two models
reported            the arguments of `fit_moments`, checked
published           the model of those moments, which come without their data
trials              the user's functions, as the probe for missing values calls them
replicas            samples from a fitted model, read as its data were
simulate            simulating from a fitted model
"""
