"""Cluster-structured transfer learning for lasso GLMs."""
