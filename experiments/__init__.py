"""The commands: one thin absl binary for each experiment."""
