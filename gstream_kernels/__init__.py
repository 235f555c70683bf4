"""The method: distances, the sliding kNN graph, statistics, thresholds and one stream's detector."""
