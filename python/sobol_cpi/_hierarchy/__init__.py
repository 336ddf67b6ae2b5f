"""Clustering the features, and testing the clusters from the root down."""
