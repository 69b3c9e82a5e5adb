"""Two arms: each item is measured in both, and the question is about the difference of means.

The arms' readings are summed up as evidence about that difference, with the item's *level*, where
on the scale its two means lie, integrated out. The prior, the question and the planner then treat
a difference as they do any mean.
"""
