# `T: null` takes the study's T. A policy of your own goes beside these, with a `_target_`.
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

# These have no entry, so that a policy of your own may have their names. Their defaults are
# apt.epsilon: 0.1, lsa.alpha: 1.35, fwt.noise_var: the model's, and learnt.T: null.
