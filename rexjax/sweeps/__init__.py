"""Many runs at once: search spaces, batching under vmap, and resumable scheduling."""
