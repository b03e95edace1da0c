"""What the notebooks share: one style, one way to publish, and one way to run solves."""
