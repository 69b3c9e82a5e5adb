# @package _global_
name: tuned_share
policies: [na, olfc, tuned]
policy:
  tuned:
    _target_: tuned_share.TunedShare
