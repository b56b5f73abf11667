"""What outlives a process: work directories, records, checkpoints and launchers."""
