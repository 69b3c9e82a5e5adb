# @package _global_
# Which pixels hold a faint source? A unit is one exposure. The background gives one photon in each,
# and a source adds a log-normal number, with a median of one more.
defaults:
  - override /model: groups
  - _self_

name: photons
figures: [errors, frontier]
policies: [na, olfc, optimal, dsb, stb, lsa]
p0: [0.1, 0.01]
B: [2, 4, 8, 16, 32]
T: [2, 3]
seeds: 32
model:
  likelihood: poisson
  means0: 1
  means1:
    distribution: lognorm
    args: [0.5, 1, 1]
policy:
  olfc:
    calibration_trials: 16
  ds:
    T: [2, 3, 4, 6]
  st:
    T: ${..ds.T}
    rho: [0.5, 0.7]
  lsa:
    alpha: [0.1, 0.3, 1, 3, 10]
    posterior: true
