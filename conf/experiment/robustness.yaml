# @package _global_
# What each policy loses when it is told a p0, an effect or a noise that is wrong by up to four
# times. The truth stays as it is, and each belief has a store of its own.
name: robustness
figures: [variations]
policies: [na, olfc, optimal, dsb]
p0: [0.1]
B: [10]
T: [3]
seeds: 100
policy:
  ds:
    T: [2, 3, 4, 6]
truth:
  p0: 0.1
  mu1: 1
  noise_var: 1
vary:
  p0: [0.025, 0.05, 0.2, 0.4]
  model:
    mu1: [0.25, 0.5, 2, 4]
    noise_var: [0.25, 0.5, 2, 4]
