# The built-in policies' settings. A policy with `T: null` uses the study's numbers of stages.
olfc:
  T: null
  calibration_trials: null  # for each candidate β; null simulates about 320,000 tests
optimal:
  T: null
learnt:
  T: null
ds:
  T: null
  decay: 0.75
dsb:
  T: ${..ds.T}
  decay: ${..ds.decay}
st:
  T: null
  rho: [0.5, 0.6, 0.7, 0.8, 0.9]
stb:
  T: ${..st.T}
  rho: ${..st.rho}

# The sequential rules have no entry, so that a policy of your own may have one of their names.
# Their defaults are apt.epsilon: 0.1, lsa.alpha: 1.35, and for fwt.noise_var the model's.
