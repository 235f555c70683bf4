"""The stages of a run. A record passes through them in this order:

1. `reading` parses and filters it.
2. `observing` puts it in a bucket and adds it to that bucket's partial sums.
3. `store.backlog` keeps those until the `watermark` closes the bucket.
4. `detecting` makes one observation of them, in the key's shard, and feeds it to the key's stream.
5. `naming` puts what the stream found in the user's terms, `store` keeps it, and `delivery` sends it on.
"""
