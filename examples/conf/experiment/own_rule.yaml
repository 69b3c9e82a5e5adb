# @package _global_
name: own_rule
policies: [olfc, lsa, mine]
policy:
  mine:
    _target_: own_rule.Studentised
    prior_variance: 2
titles:
  mine: Studentised
metrics:
  deepest:
    _target_: own_rule.deepest
