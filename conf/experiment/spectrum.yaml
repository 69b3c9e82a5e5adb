# @package _global_
# Which radio bands are occupied? A unit is the energy of one complex sample, which is exponential.
# Noise has a power of 1, and a signal adds a gamma-distributed power with a mean of 1.
defaults:
  - override /model: groups
  - _self_

name: spectrum
figures: [errors, frontier]
policies: [na, olfc, optimal, dsb, stb, lsa]
p0: [0.5, 0.1]
B: [4, 8, 16, 32, 64]
T: [2, 3]
seeds: 32
model:
  n: 2000
  likelihood: exponential
  means0: 1
  means1:
    distribution: gamma
    args: [4, 1, 0.25]
policy:
  olfc:
    calibration_trials: 32
  ds:
    T: [2, 3, 4, 6]
  st:
    T: ${..ds.T}
    rho: [0.5, 0.7]
  lsa:
    alpha: [0.1, 0.3, 1, 3, 10]
    posterior: true
