# @package _global_
policies: [own, tuned]
B: [2]
T: [2]
figures: []
model: {n: 100}
policy:
  own: {_target_: second_policy.Haphazard, weights: [1, 2]}
  tuned: {_target_: second_policy.Tuned}
metrics:
  noisy: {_target_: second_policy.noisy}
