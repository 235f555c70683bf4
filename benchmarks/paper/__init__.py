"""The simulation tables of Chu and Chen (2022), run again with gstream: `python -m benchmarks.paper`."""
