"""From the summaries of blocks to a result: estimates, their errors, and what the user should be told."""
