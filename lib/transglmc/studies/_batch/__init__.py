"""Running tasks in parallel and resuming them. It knows nothing of what a task does."""
