"""Where observations meet detectors.

A `shard` owns some of the keys, and answers each step with the `messages` that the coordinator stores.
`watched` is one key's stream. The same code runs in a Ray actor and in the calling process.
"""
