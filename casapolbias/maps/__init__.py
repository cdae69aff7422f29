"""The maps of one channel: the products of `polbias`, with their errors and checks.

`choice.choose_method` completes the `settings.MapSettings` of a run, and `job.MapsJob` then runs over the
cube. For each window of each channel, `channel.EstimatedMaps` calls the estimator, and `channel.SmoothedMaps`
smooths its result for `smoothto`. `products` lists the maps that can be asked of either, and `checks` words
the warnings.
"""
