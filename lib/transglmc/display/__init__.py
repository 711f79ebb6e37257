"""Plots and widgets. They draw what they are given, and need the ``notebooks`` extra."""
