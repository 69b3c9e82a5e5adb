defaults:
  - model: paper
  - policy/builtin
  - policy: null  # a file of your own, which adds to the built-in settings
  - cluster: local
  - _self_

name: quick                  # the study's name
store: results/${name}.zarr  # where results go: a folder, or s3://bucket/study.zarr
figures: [errors]            # also stages, variations, frontier, policy, fig1, fig2, fig3

policies: [na, olfc, dsb]    # also optimal, learnt, halving, ds, st, stb, apt, lsa, fwt, optkg
p0: [0.1]                    # the probability that a test's true answer is yes
B: [1, 3, 10, 30]            # the budget, in units of measurement per test
T: [2, 3]                    # the number of stages in which the budget is spent
seeds: 50                    # the number of trials of each policy at each p0, B and T
seed: 0                      # the root seed, from which all random numbers follow
precision: null              # stop early once a standard error is this share of its mean

whole_units: false           # true gives a test only whole numbers of units
max_units: null              # the most units that one test can get over all stages
fdr: null                    # find the most yes answers within this false discovery rate

truth: {}                    # generate data that differ from the model, as in truth.mu1=2;
                             # also truth.p0, .noise_df, .batch_sd, .stage_shift and ._target_
metrics: {}                  # measures of your own, as in metrics.NAME._target_=file.function
titles: {}                   # names for legends and tables, as in titles.olfc=Ours
vary: {}                     # also run these values of a key, as in 'vary.model.mu1=[0.5,2]'

batch: null                  # the most trials in one task; by default set from their speed
overwrite: false             # true erases the store first; [a, b] erases only those policies
check: null                  # how many stored trials to repeat at each p0, B and T, or all
rerun: null                  # [policy, p0, B, T, seed] runs that one trial, and stores nothing

data:                        # your recorded readings, for +experiment=replay
  readings: null             # the table of readings
  labels: null               # the table of true answers
  folds: 2                   # split the tests into parts, and fit each one's prior to the rest
  columns: null              # your names for the columns, as in {item: GENE, value: [A, B]}
  where: null                # use only these rows, as in {model: small}
  missing: null              # codes for a lost reading, as in [-999]
  values: null               # your words for readings, as in {C: 1, I: 0}
  header: true               # false if the tables have none; columns then go by number
  records: null              # where the rows are in a JSON document
  encoding: null             # for text that is not UTF-8, UTF-16 or cp1252
  accept: null               # suspected mistakes to allow, by the names that the error gives
