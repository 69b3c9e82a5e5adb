defaults:
  - model: paper
  - policy/builtin
  - policy: null  # a file of your own, which adds to the built-in settings
  - cluster: local
  - _self_

name: quick
store: results/${name}.zarr  # a folder, or s3://bucket/study.zarr
figures: [errors]            # errors, fig1, fig2, fig3, frontier, policy, stages, variations

policies: [na, olfc, dsb]    # also optimal, learnt, ds, st, stb, st-0.7, apt, lsa, fwt, optkg, yours
p0: [0.1]                    # prior probability of an alternative
B: [1, 3, 10, 30]            # budget per test
T: [2, 3]                    # stages; a policy may have its own list, and na always has 1
seeds: 50                    # trials in each cell
seed: 0                      # the root of all random numbers
precision: null              # stop a cell once its standard error is this share of its mean

whole_units: false
max_units: null              # cap on one test's units over all stages
fdr: null                    # aim at the longest list within this false discovery rate

truth: {}                    # what generates the data: p0, noise_df, batch_sd, stage_shift,
                             # a key of the model, or _target_
metrics: {}                  # your own, as in metrics.NAME._target_=file.function
titles: {}                   # for legends and tables, as in titles.olfc=Ours
vary: {}                     # a further store for each value, as in 'vary.truth.mu1=[0.5,2]'

batch: null                  # most trials in one task; null goes by measured time
overwrite: false             # true starts the store afresh; [a, b] erases those policies
check: null                  # stored trials a cell to run again and compare: a number, or all
rerun: null                  # [policy, p0, B, T, seed] runs that one trial in this process

data:                        # recorded replicates, for +experiment=replay
  readings: null
  labels: null
  folds: 2
  columns: null              # your names for ours, as in {item: GENE, value: [A, B]}
  where: null                # only these rows, as in {model: small}
  missing: null              # codes for a lost reading, as in [-999]
  values: null               # your words for readings, as in {C: 1, I: 0}
  header: true               # false if the tables have none; columns then go by number
  records: null              # where the rows are in a JSON document
  encoding: null             # for text that is not UTF-8, UTF-16 or cp1252
  accept: null               # signs of a mistake that are harmless, as an error names them
