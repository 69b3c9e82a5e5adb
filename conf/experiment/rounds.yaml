# @package _global_
# How many stages `learnt` needs to match the rules that look after every unit. Each rival's
# constant is chosen from its list, on draws that are not scored.
defaults:
  - override /model: threshold
  - _self_

name: rounds
figures: [stages]
policies: [na, learnt, apt, lsa, fwt, optkg]
B: [8, 32]
T: [2, 3, 4, 6, 8, 12]
seeds: 32
model:
  n: 5000
  kind: binary
  above: 0.7
  means:
    distribution: beta
    args: [2, 1.2]
policy:
  apt:
    epsilon: [0.025, 0.05, 0.1, 0.2, 0.4]
  lsa:
    alpha: [0.35, 0.7, 1.35, 2.7, 5.4]
  fwt:
    noise_var: [0.008, 0.016, 0.03, 0.0625, 0.125, 0.25]
