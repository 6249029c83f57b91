"""The simulated method of moments. In reading order:

smm_estimator       the estimator
simulation_options  its own options, checked
shocks              the random numbers of each draw
solutions           parameters -> the model's solution
sample_labels       units and periods in samples and resamples
simulator           shocks and a solution -> a sample
cells               statistics of any shape -> named cells
sample_moments      a sample -> its moments
contributions       each draw's moments, matched to the data's
runs                many draws, in parallel and only once
statistics          the covariance of moments that have no rows
simulated_model     what all simulated models share
conditional         each row's moments less their simulated mean
unconditional       the data's moments less their mean over simulated samples
data_checks         signs in the data that moments or their S will mislead
assembly            from data and options to one of those two models
published           the same for moments that come without their data
trials              the user's functions, as the probe for missing values calls them
replicas            samples from a fitted model, read as its data were
simulate            simulating from a fitted model
"""
