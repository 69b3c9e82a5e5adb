"""The distribution of the items' means: given, learnt, or learnt for each label."""
