"""What happened: events on their way to observers and the log, and the summary of a run."""
