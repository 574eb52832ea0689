"""The per-user stage of an experiment, between its topics' readers and its metrics' keys.

It takes assignments and events by user, keeps each user's totals, and sends the keys what has
changed in the sums of those totals.
"""
