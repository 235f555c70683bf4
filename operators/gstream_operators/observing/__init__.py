"""From records to observations. Imports nothing, so that the options load quickly.

`ingest` turns one piece's records into `partials`: sums by key and by the `timeline`'s buckets, which merge
in any order because they are `exact`. `recipe` says what kind of observation a run makes.
"""
