"""The solving stages of dvc.yaml. Each writes small tables that a notebook then reads."""
