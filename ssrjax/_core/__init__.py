"""The pytree base, array types, statuses, checks and settings."""
