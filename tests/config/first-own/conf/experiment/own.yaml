# @package _global_
policies: [own]
B: [2]
T: [2]
figures: []
model: {n: 100}
policy:
  own: {_target_: first_policy.Own, token: hush-made-up}
