"""The one reading layer, shared by backfill and live. Imports nothing, so that the options load quickly.

A record's way through: `sources` finds the files, `pieces` cuts them into bounded parts, `settle` infers the
run's `ReadPlan`, and `read` turns one piece into `Records`. `feeds` makes pieces of what is not a file, and
`strays` judges dates against those of the whole run.
"""
