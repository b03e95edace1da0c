"""What the notebooks share: one style, and one way to publish a figure, table or claim."""
