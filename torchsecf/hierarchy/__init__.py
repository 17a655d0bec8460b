"""A posterior's structure, learned from its scores: a few hubs, and many units given them.

The manual's page on the default method derives it. Everything here works on one problem, with no batch.
"""
