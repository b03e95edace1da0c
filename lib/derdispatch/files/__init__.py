"""Units, profiles and limits: read and checked once, immutable afterwards."""
