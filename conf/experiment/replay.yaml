# @package _global_
# Policies on recorded replicates, scored against labels or a threshold.
# Give data.readings=, and data.labels= unless model=threshold. What is null here is fitted.
name: replay
policies: [na, olfc, optimal]
B: [2, 3, 5]
seeds: 200
whole_units: true
p0: null
model:
  n: null
  mu0: null
  mu1: null
  var0: null
  var1: null
  noise_var: null
