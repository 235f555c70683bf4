"""Speed and memory, against their targets and beside other detectors."""
