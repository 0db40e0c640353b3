"""The file catalogue: the one record of the files that the runs into a results folder have seen.

What to read, what has left, what is not mounted, what has come of a stream and what `prune` may free are queries on it.
"""
