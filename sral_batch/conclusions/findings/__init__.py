"""What a person should look at, and the memory of what they were told.

A run sights findings in its tables (`kinds`), and `recall` holds them against the history. `statuses` then
needs only the history's ledger and the decisions, and no pandas: a run that changes nothing ends quickly.
"""
