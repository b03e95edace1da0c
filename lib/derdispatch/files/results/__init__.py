"""From a method's answer to a checked dataset, and from there to a folder."""
